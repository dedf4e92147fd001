"""The one loop: from a planned analysis to its results. The commands write them, and the API collects them."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

from threadpoolctl import threadpool_limits

from bayesbold.config.models import ChosenModel
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.errors import Failures, keep_going
from bayesbold.evidence.cohort_evidence import evidence_of
from bayesbold.evidence.evidence import Evidence
from bayesbold.notices import collect_notices
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.refinement.refine import refine, unrefined
from bayesbold.results.result import GLM, REFINED, ContrastResult, unsmoothed_result
from bayesbold.results.threshold import fit_and_threshold
from bayesbold.sampler.runner import OnProgress

log = logging.getLogger("bayesbold")


@dataclass(frozen=True)
class Loaded:
    """A source's data, read and preprocessed."""

    content: Any
    """The fitted task, the cohort or the map."""
    anatomy: Anatomy
    contrast_data: Callable[[Any], ContrastData]
    """From a `PlannedContrast.key`."""


@dataclass(frozen=True, eq=False)
class Source:
    """What shares a mask: a task's runs, a cohort, or a Z map. It is loaded only if something is left to do."""

    name: str
    load: Callable[[], Loaded]
    is_refined: bool = False
    """Whether its contrasts have a refined fit beside the plain one."""


@dataclass(frozen=True, eq=False)
class PlannedContrast:
    """A contrast, before any voxel is read."""

    source: Source
    key: Any


@dataclass(frozen=True, eq=False)
class Step:
    """An unsmoothed result, or one call of a model. The outputs are the inputs, unless the model merges them."""

    label: str
    """`GLM`, `REFINED` or the model's name."""
    inputs: Sequence[PlannedContrast]
    outputs: Sequence[PlannedContrast]
    chosen: ChosenModel | None = None

    @classmethod
    def fit(
        cls, chosen: ChosenModel, inputs: Sequence[PlannedContrast], outputs: Sequence[PlannedContrast]
    ) -> "Step":
        return cls(chosen.name, inputs, outputs, chosen)


@dataclass(frozen=True)
class Analysis:
    """What an entry point asks for."""

    contrasts: Sequence[PlannedContrast]
    fits: Sequence[Step]

    @property
    def sources(self) -> list[Source]:
        return list(dict.fromkeys(contrast.source for contrast in self.contrasts))

    def steps(self) -> list[Step]:
        """A contrast's steps follow each other, since its null maps are too large to keep beside another's."""
        steps = []
        for contrast in self.contrasts:
            labels = (GLM, REFINED) if contrast.source.is_refined else (GLM,)
            steps += [Step(label, [contrast], [contrast]) for label in labels]
            steps += [fit for fit in self.fits if fit.inputs[0] is contrast]
        return steps


def load(sources: Sequence[Source], steps: Sequence[Step]) -> dict[Source, Loaded]:
    """Read all that the steps need, so that a fault leaves no file and the report gets every registration."""
    # BLAS orders its sums by its threads, and a result must not depend on their number.
    with threadpool_limits(1):
        loaded = {source: source.load() for source in sources}
        with_prior_map = (
            step.inputs[0].source for step in steps if step.chosen and step.chosen.takes_prior_map
        )
        # These notices are dropped, since each fit that takes the prior map gets them again.
        with collect_notices():
            for source in dict.fromkeys(with_prior_map):
                loaded[source].anatomy.read_prior_map()
    return loaded


def results(
    steps: Sequence[Step],
    loaded: Mapping[Source, Loaded],
    settings: InferenceSettings,
    failures: Failures,
    on_progress: OnProgress = None,
) -> Iterator[tuple[PlannedContrast, ContrastResult]]:
    """Each output of each step, with its result. A step that fails is added to `failures`, and stops no other."""

    @lru_cache(maxsize=1)
    def fits_of(contrast: PlannedContrast) -> _Fits:
        return _Fits(partial(loaded[contrast.source].contrast_data, contrast.key), settings, on_progress)

    with threadpool_limits(1):
        for step in steps:
            with keep_going(failures):
                yield from zip(step.outputs, _take(step, fits_of, on_progress), strict=True)


@dataclass
class _Fits:
    """One contrast's unsmoothed fits with their evidence. Each is made when a step first needs it."""

    make_plain: Callable[[], ContrastData]
    settings: InferenceSettings
    on_progress: OnProgress

    @cached_property
    def plain(self) -> Evidence:
        return evidence_of(self.make_plain(), self.settings, self.on_progress)

    @cached_property
    def refined(self) -> Evidence:
        refined = refine(self.plain.contrast, self.settings)
        return self.plain if refined is self.plain.contrast else Evidence(refined, self.settings)

    @cached_property
    def as_measured(self) -> Evidence:
        """The plain fit, with the refinement's choice of responses and its bound on what may be ruled out."""
        if self.refined is self.plain:
            return self.plain
        return Evidence(unrefined(self.refined.contrast), self.settings)


def _take(
    step: Step, fits_of: Callable[[PlannedContrast], _Fits], on_progress: OnProgress
) -> Sequence[ContrastResult]:
    chosen = step.chosen
    if chosen is None:
        fits = fits_of(step.inputs[0])
        return [unsmoothed_result(fits.as_measured if step.label == GLM else fits.refined, step.label)]
    evidence = {}
    for contrast in dict.fromkeys([*step.inputs, *step.outputs]):
        fits = fits_of(contrast)
        evidence[contrast] = fits.as_measured if chosen.takes_plain_fit else fits.refined
    inputs = [evidence[contrast].contrast for contrast in step.inputs]
    outputs = [evidence[contrast] for contrast in step.outputs]
    log.info("%s: fitting %s", outputs[0].contrast.name, chosen.name)
    return fit_and_threshold(chosen, inputs, outputs, on_progress)
