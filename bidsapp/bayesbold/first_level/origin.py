"""What a subject's runs add to a contrast's results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.contrast.data import PERCENT, ContrastData
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.origin import Origin, Timing
from bayesbold.contrast.statistics import far_end
from bayesbold.design.family import LATENCIES, PLAIN, Family
from bayesbold.design.plan import Contrast
from bayesbold.design.signs import sides_of
from bayesbold.first_level.estimator import RowInRuns
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.time_courses import cluster_courses, evoked_responses, mean_courses
from bayesbold.plugin import Estimate, Map, Table

MOST_COURSES = 6


@dataclass(frozen=True, eq=False)
class FromRuns(Origin):
    """All fields but the first two are what the refinement has learned."""

    contrast: Contrast
    rows: Sequence[RowInRuns]
    plain: ContrastData | None = None
    """The fit that a refined estimate was made from."""
    family: Family = PLAIN
    responses: Ints | None = None
    """(voxels,): each one's candidate in that family."""
    timing: Timing | None = None
    artefacts: Floats | None = None
    """(voxels,): the size of any change that follows the task with no delay."""
    bound_under_any_response: Floats | None = None

    @property
    def runs(self) -> Sequence[FittedRun]:
        return self.rows[0].runs

    @property
    def scale(self) -> float:
        sizes = [
            np.mean([run.design.stimuli[name].size for run in self.runs if name in run.design.stimuli])
            for name in self.contrast.weights
        ]
        return float(max(sizes))

    @property
    def units(self) -> str:
        """Of a t contrast's effect."""
        if self.scale == 1:
            return PERCENT
        columns = [
            column
            for column in self.runs[0].plan.design.modulators
            if any(name.endswith(f"_x_{column}") for name in self.contrast.weights)
        ]
        return f"{PERCENT} per unit of {' or '.join(columns) or 'amplitude'}"

    @property
    def unsmoothed_maps(self) -> list[Map]:
        if self.responses is None:
            return []
        lags = self.family.lags[self.responses]
        if self.plain is None:
            if not self.runs[0].plan.design.hrf_pilot or self.contrast.rows:
                return []
            description = "Seconds from an impulse to the peak of the response that was chosen for the voxel."
            return [Map("delay", self.runs[0].design.hrf.delay + lags, description)]
        description = (
            "Seconds after the design's HRF at which the voxel is fitted. Far from any area, the subject's."
        )
        maps = [Map("latency", lags, description)]
        if self.artefacts is not None and self.artefacts.any():
            description = (
                "The size of a change that follows the task with no delay, and so is no BOLD response."
            )
            maps.append(Map("artefact", self.artefacts, description))
        return maps

    def cluster_tables(self, clusters: Sequence[Ints]) -> list[Table]:
        if not clusters:
            return []
        courses = mean_courses(self.runs, clusters[:MOST_COURSES])
        description = (
            "Each main cluster's mean signal less drift and confounds, and its fitted response, in percent."
        )
        tables = [Table("timecourses", description, cluster_courses(self.runs, courses))]
        if not self.contrast.rows and (evoked := evoked_responses(self.runs, courses, self.contrast.weights)):
            description = "The same signal and fit, averaged around the onsets of the contrast's conditions."
            tables.append(Table("evoked", description, evoked))
        return tables

    @property
    def response_size(self) -> float | None:
        if self.contrast.rows:
            return None
        return max(sum(side.values()) for side in sides_of(self.contrast.weights)) / self.scale

    @property
    def is_unwarped(self) -> bool:
        return any(run.data.distortion for run in self.runs)

    def bound(self, estimate: Estimate, nulls: NullMaps) -> Floats:
        """The confidence interval is widened where the null maps vary more than the fit expects."""
        null_variance = np.einsum("vm,vm->v", nulls.maps, nulls.maps) / nulls.maps.shape[1]
        bound = far_end(estimate, np.maximum(estimate.variance, null_variance))
        if self.bound_under_any_response is not None:
            bound = np.maximum(bound, self.bound_under_any_response)
        return bound * self.scale

    @property
    def bound_scope(self) -> str:
        if self.bound_under_any_response is None:
            return ""
        shapes = self.family.other_shapes
        scope = f"in each run and at every latency from {LATENCIES.lags[0]:g} to {LATENCIES.lags[-1]:g} s"
        return f"{scope}, and so does the peak of each other shape ({', '.join(shapes)})" if shapes else scope


def from_runs(contrast: ContrastData) -> FromRuns | None:
    """Its origin, if it has time series."""
    return contrast.origin if isinstance(contrast.origin, FromRuns) else None
