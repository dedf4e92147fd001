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
from bayesbold.config.sections import ExecutionConfig
from bayesbold.derivatives.compatibility import is_kept_from_before_refinement, with_loss_scale
from bayesbold.derivatives.results import ContrastFiles, ResultFiles, summarise
from bayesbold.derivatives.store import Contents, FileSet, unfinished
from bayesbold.errors import Failures, keep_going
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.inference.refinement import refine
from bayesbold.inference.results import ContrastResult, classical_result
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.notices import collect_notices, show
from bayesbold.preprocess.anatomy import Anatomy, AnyAnatomy
from bayesbold.report import write_report
from bayesbold.sampler.runner import OnProgress

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class Loaded:
    """A source's data, read and preprocessed."""

    anatomy: AnyAnatomy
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
        inputs = [contrast.files for contrast in self.inputs]
        return [contrast.files.of_model(self.chosen, inputs, config) for contrast in self.outputs]


def resume_fit_write(
    contrasts: Sequence[PlannedContrast], fits: Sequence[ModelFit], config: Config, on_progress: OnProgress
) -> Failures:
    """Make what is missing of each contrast's classical result and of each fit. A fit that fails stops no other."""
    sources = list(dict.fromkeys(contrast.source for contrast in contrasts))
    classical_files = {contrast: contrast.files.classical() for contrast in contrasts}
    model_files = {fit: fit.files(config) for fit in fits}
    file_sets = [files for source in sources for files in source.file_sets]
    file_sets += classical_files.values()
    file_sets += [files for fit in fits for files in model_files[fit]]
    refined_files = {contrast: files for contrast in contrasts if (files := contrast.files.refined())}
    missing = unfinished(sources[0].name, [*file_sets, *refined_files.values()], config.execution.overwrite)

    def lacks_any(sets: Iterable[FileSet]) -> bool:
        return any(files.marker in missing for files in sets)

    pending = [fit for fit in fits if lacks_any(model_files[fit])]
    if len(pending) < len(fits):
        log.info(
            "%s: %d of %d fits are finished already", sources[0].name, len(fits) - len(pending), len(fits)
        )
    unsmoothed_files = {contrast: [files] for contrast, files in classical_files.items()}
    for contrast, files in refined_files.items():
        feeds_a_fit = any(contrast in fit.inputs for fit in pending)
        if feeds_a_fit or not is_kept_from_before_refinement(classical_files[contrast].kept_version(missing)):
            unsmoothed_files[contrast].append(files)
    needed = {source for source in sources if lacks_any(source.file_sets)}
    needed |= {contrast.source for contrast in contrasts if lacks_any(unsmoothed_files[contrast])}
    needed |= {contrast.source for fit in pending for contrast in fit.inputs}

    failures: Failures = []
    # BLAS orders its sums by its threads, and a result must not depend on their number.
    with threadpool_limits(1):
        loaded = load_inputs([source for source in sources if source in needed], pending)
        writer = _Writer(loaded, missing, config, on_progress)
        for source in loaded:
            if lacks_any(source.file_sets):
                writer.preparation(source)
        for contrast in contrasts:
            with keep_going(failures):
                writer.unsmoothed(contrast, *unsmoothed_files[contrast])
            for fit in pending:
                if fit.inputs[0] is contrast:
                    with keep_going(failures):
                        writer.fit(fit, model_files[fit])
    return failures


def load_inputs(sources: Sequence[Source], fits: Sequence[ModelFit]) -> dict[Source, Loaded]:
    """Read all that the fits need, so that a fault leaves no file and the report gets every registration."""
    loaded = {source: source.load() for source in sources}
    # These notices are dropped, since each fit that takes the prior map gets them again.
    with collect_notices():
        for source in dict.fromkeys(fit.inputs[0].source for fit in fits if fit.chosen.takes_prior_map):
            if isinstance(anatomy := loaded[source].anatomy, Anatomy):
                anatomy.read_prior_map()
    return loaded


class _Writer:
    """Computes and writes the sets whose markers are missing."""

    def __init__(
        self, loaded: Mapping[Source, Loaded], missing: set[Path], config: Config, on_progress: OnProgress
    ) -> None:
        self._loaded = loaded
        self._missing = missing
        self._config = config
        self._on_progress = on_progress
        # A contrast's fits come one after another, and its null maps are large.
        self._plain = lru_cache(maxsize=1)(
            lambda contrast: loaded[contrast.source].contrast_data(contrast.key)
        )
        self._data = lru_cache(maxsize=1)(lambda contrast: refine(self._plain(contrast), config.inference))

    def preparation(self, source: Source) -> None:
        for files, contents in zip(source.file_sets, self._loaded[source].contents(), strict=True):
            if files.marker in self._missing:
                files.write(*contents)

    def unsmoothed(
        self, contrast: PlannedContrast, plain: ResultFiles, refined: ResultFiles | None = None
    ) -> None:
        if plain.marker in self._missing:
            self._write(classical_result(self._plain(contrast), self._config.inference), plain)
        if refined and refined.marker in self._missing:
            self._write(classical_result(self._data(contrast), self._config.inference), refined)

    def fit(self, fit: ModelFit, file_sets: Sequence[ResultFiles]) -> None:
        data = {contrast: self._data(contrast) for contrast in dict.fromkeys([*fit.inputs, *fit.outputs])}
        inputs = [data[contrast] for contrast in fit.inputs]
        outputs = [data[contrast] for contrast in fit.outputs]
        log.info("%s: fitting %s", outputs[0].name, fit.chosen.name)
        results = fit_and_threshold(fit.chosen, inputs, outputs, self._config.inference, self._on_progress)
        for result, files in zip(results, file_sets, strict=True):
            if files.marker in self._missing:
                self._write(with_loss_scale(result), files)

    def _write(self, result: ContrastResult, files: ResultFiles) -> None:
        summary = summarise(result, self._config)
        files.write_result(result, summary)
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
