"""What the commands do around the loop: skip what is finished, write the rest, and report on it."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from bayesbold.config.schema import Config
from bayesbold.config.sections import ExecutionConfig
from bayesbold.derivatives.results import ContrastFiles, ResultFiles, summarise
from bayesbold.derivatives.store import Contents, FileSet, unfinished
from bayesbold.errors import Failures, keep_going
from bayesbold.notices import show
from bayesbold.report import write_report
from bayesbold.results.result import ContrastResult
from bayesbold.sampler.runner import OnProgress
from bayesbold.workflow.loop import Analysis, PlannedContrast, Source, Step, load, results

log = logging.getLogger("bayesbold")


class SourceFiles(Protocol):
    """Where one source's files go."""

    @property
    def file_sets(self) -> Sequence[FileSet]:
        """Of the mask, and of whatever else its contrasts share."""

    def contents(self, content: Any, /) -> Iterable[Contents]:
        """Of each of those, from `Loaded.content`."""

    def contrast(self, key: Any, /) -> ContrastFiles:
        """From a `PlannedContrast.key`."""


def resume_fit_write(
    analysis: Analysis, files: Mapping[Source, SourceFiles], config: Config, on_progress: OnProgress
) -> Failures:
    """Make and write what is missing of an analysis. Returns the failures of single steps."""
    steps = analysis.steps()
    result_files = _result_files(steps, files, config)
    name = analysis.sources[0].name
    shared_sets = [each for source in analysis.sources for each in files[source].file_sets]
    missing = unfinished(name, [*shared_sets, *result_files.values()], config.execution.overwrite)

    pending = [
        step
        for step in steps
        if any(result_files[each, step.label].marker in missing for each in step.outputs)
    ]
    if finished := sum(fit not in pending for fit in analysis.fits):
        log.info("%s: %d of %d fits are finished already", name, finished, len(analysis.fits))
    needed = {contrast.source for step in pending for contrast in step.inputs}
    lacking = [
        source
        for source in analysis.sources
        if any(each.marker in missing for each in files[source].file_sets)
    ]
    loaded = load([source for source in analysis.sources if source in needed or source in lacking], pending)
    for source in lacking:
        contents = files[source].contents(loaded[source].content)
        for file_set, own in zip(files[source].file_sets, contents, strict=True):
            if file_set.marker in missing:
                file_set.write(*own)

    failures: Failures = []
    for contrast, result in results(pending, loaded, config.inference, failures, on_progress):
        if (file_set := result_files[contrast, result.label]).marker in missing:
            with keep_going(failures):
                _write(result, file_set, config)
        del result  # it holds its null maps, which the next contrast needs the room of
    return failures


def _result_files(
    steps: Sequence[Step], files: Mapping[Source, SourceFiles], config: Config
) -> dict[tuple[PlannedContrast, str], ResultFiles]:
    """By output and label."""

    @cache
    def files_of(contrast: PlannedContrast) -> ContrastFiles:
        return files[contrast.source].contrast(contrast.key)

    found = {}
    for step in steps:
        inputs = [files_of(contrast) for contrast in step.inputs]
        for contrast in step.outputs:
            own = files_of(contrast)
            found[contrast, step.label] = (
                own.of_model(step.chosen, inputs, config) if step.chosen else own.unsmoothed(step.label)
            )
    return found


def _write(result: ContrastResult, files: ResultFiles, config: Config) -> None:
    summary = summarise(result, config)
    files.write_result(result, summary, config.execution.threads)
    if summary.decision:
        show(result.notices)
        log.info("%s", summary.headline(result.contrast.name, result.output.element_names[1]))


def report_on(
    folder: Path, execution: ExecutionConfig, page: Path | None = None, title: str = "", pattern: str = "**/*"
) -> Failures:
    """Write the report on a folder's results, by default beside it and under its name."""
    failures: Failures = []
    page = page or folder.with_name(f"{folder.name}.html")
    with keep_going(failures):
        if not execution.no_report and write_report(
            folder, page, title or folder.name, pattern, execution.threads
        ):
            log.info("report: %s", page)
    return failures
