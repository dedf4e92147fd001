"""Resume, fit, write: the one loop behind the participant level, the group level and `bayesbold-map`."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.derivatives.results import ContrastFiles, ResultFiles, summarise
from bayesbold.derivatives.store import Contents, FileSet, unfinished
from bayesbold.design.contrast_data import ContrastData
from bayesbold.errors import Failures, keep_going
from bayesbold.inference.results import ContrastResult, classical_result
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.notices import collect_warnings
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.report import write_report
from bayesbold.sampler.runner import OnProgress

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class Loaded:
    """A source's data, read and preprocessed."""

    anatomy: Anatomy
    warnings: Sequence[str]
    contrast_data: Callable[[Any], ContrastData]
    """From a `PlannedContrast.key`."""
    contents: Callable[[], Iterable[Contents]]
    """Of each of `Source.file_sets`."""


@dataclass(frozen=True, eq=False)
class Source:
    """What shares a mask: a task's runs, a cohort, or a Z map. It is loaded only if something is left to do."""

    name: str
    file_sets: Sequence[FileSet]
    load: Callable[[], Loaded]


@dataclass(frozen=True, eq=False)
class PlannedContrast:
    """A contrast, whose files are known before any voxel is read."""

    source: Source
    key: Any
    files: ContrastFiles


@dataclass(frozen=True, eq=False)
class ModelFit:
    """One call of a model. The outputs are the inputs, unless the model merges them."""

    chosen: ChosenModel
    inputs: Sequence[PlannedContrast]
    outputs: Sequence[PlannedContrast]

    def files(self, config: Config) -> list[ResultFiles]:
        """Of each output."""
        inputs = [each.files for each in self.inputs]
        return [each.files.of_model(self.chosen, inputs, config) for each in self.outputs]


def resume_fit_write(
    contrasts: Sequence[PlannedContrast], fits: Sequence[ModelFit], config: Config, on_progress: OnProgress
) -> Failures:
    """Make what is missing of each contrast's classical result and of each fit. A fit that fails stops no other."""
    sources = list(dict.fromkeys(each.source for each in contrasts))
    classical = {each: each.files.classical() for each in contrasts}
    results = {fit: fit.files(config) for fit in fits}
    file_sets = [*(each for source in sources for each in source.file_sets), *classical.values()]
    file_sets += [each for files in results.values() for each in files]
    missing = unfinished(sources[0].name, file_sets, config.execution.overwrite)
    pending = [fit for fit in fits if any(each.marker in missing for each in results[fit])]
    if len(pending) < len(fits):
        log.info(
            "%s: %d of %d fits are finished already", sources[0].name, len(fits) - len(pending), len(fits)
        )
    needed = {each.source for each in contrasts if classical[each].marker in missing}
    needed |= {each.source for fit in pending for each in fit.inputs}
    needed |= {source for source in sources if any(each.marker in missing for each in source.file_sets)}
    failures: Failures = []
    # BLAS orders its sums by its threads, and a result must not depend on their number.
    with threadpool_limits(1):
        loaded = load_inputs([source for source in sources if source in needed], pending, config)
        for source, data in loaded.items():
            if any(each.marker in missing for each in source.file_sets):
                for file_set, contents in zip(source.file_sets, data.contents(), strict=True):
                    if file_set.marker in missing:
                        file_set.write(*contents)
        writer = _Writer(loaded, missing, config, on_progress)
        for contrast in contrasts:
            with keep_going(failures):
                writer.classical(contrast, classical[contrast])
            for fit in (each for each in pending if each.inputs[0] is contrast):
                with keep_going(failures):
                    writer.fit(fit, results[fit])
    return failures


def load_inputs(sources: Sequence[Source], fits: Sequence[ModelFit], config: Config) -> dict[Source, Loaded]:
    """Read all that the fits need, so that a fault leaves no file and the report gets every registration."""
    loaded = {source: source.load() for source in sources}
    with collect_warnings():  # each fit that takes the prior map gets them again
        for source in dict.fromkeys(fit.inputs[0].source for fit in fits if fit.chosen.takes_prior_map):
            loaded[source].anatomy.read_prior_map(config)
    return loaded


class _Writer:
    def __init__(
        self, loaded: Mapping[Source, Loaded], missing: set[Path], config: Config, on_progress: OnProgress
    ) -> None:
        self._loaded, self._missing, self._config, self._on_progress = loaded, missing, config, on_progress
        # A contrast's fits come one after another, and its null maps are large.
        self._data = lru_cache(maxsize=1)(lambda each: loaded[each.source].contrast_data(each.key))

    def classical(self, contrast: PlannedContrast, files: ResultFiles) -> None:
        if files.marker in self._missing:
            result = classical_result(self._data(contrast), self._config)
            self._write(result, files, self._loaded[contrast.source].warnings)

    def fit(self, fit: ModelFit, file_sets: Sequence[ResultFiles]) -> None:
        data = {each: self._data(each) for each in dict.fromkeys([*fit.inputs, *fit.outputs])}
        inputs, outputs = [data[each] for each in fit.inputs], [data[each] for each in fit.outputs]
        warnings = [warning for each in fit.inputs for warning in self._loaded[each.source].warnings]
        log.info("%s: fitting %s", outputs[0].name, fit.chosen.name)
        results = fit_and_threshold(fit.chosen, inputs, outputs, self._config, self._on_progress)
        for result, files in zip(results, file_sets, strict=True):
            if files.marker in self._missing:
                self._write(result, files, warnings)

    def _write(self, result: ContrastResult, files: ResultFiles, warnings: Sequence[str]) -> None:
        files.write_result(result, summary := summarise(result, warnings, self._config))
        if summary.decision:
            for warning in summary.warnings:
                log.warning("%s", warning)
            log.info("%s", summary.headline(result.contrast.name))


def report_on(
    folder: Path, config: Config, page: Path | None = None, title: str = "", pattern: str = "**/*"
) -> Failures:
    """Write the report on a folder's results, by default beside it and under its name."""
    failures: Failures = []
    page = page or folder.with_name(f"{folder.name}.html")
    with keep_going(failures):
        if not config.execution.no_report and write_report(folder, page, title or folder.name, pattern):
            log.info("report: %s", page)
    return failures
