"""What a subject's runs add to a contrast's results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.contrast.data import ContrastData
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.origin import Origin, Timing
from bayesbold.contrast.statistics import far_end
from bayesbold.design.family import LATENCIES
from bayesbold.design.plan import Contrast
from bayesbold.design.signs import sides_of
from bayesbold.first_level.estimator import RowInRuns
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.time_courses import cluster_courses, evoked_responses, mean_courses
from bayesbold.plugin import Estimate, Map, Table

MOST_COURSES = 6


@dataclass(frozen=True, eq=False)
class FromRuns(Origin):
    """The last four fields are what the refinement has learned."""

    contrast: Contrast
    rows: Sequence[RowInRuns]
    plain: ContrastData | None = None
    """The fit that a refined estimate was made from."""
    latencies: Floats | None = None
    """(voxels,): the seconds after the design's HRF at which each is fitted."""
    timing: Timing | None = None
    bound_at_any_latency: Floats | None = None

    @property
    def runs(self) -> Sequence[FittedRun]:
        return self.rows[0].runs

    @property
    def unsmoothed_maps(self) -> list[Map]:
        maps = []
        if self.runs[0].plan.design.hrf_pilot and not self.contrast.rows:
            delays = np.mean([run.voxel_designs.delays for run in self.runs], axis=0)
            maps.append(Map("delay", delays, "Seconds from an impulse to the peak of the pilot's response."))
        if self.latencies is not None:
            description = (
                "Seconds after the design's HRF at which the voxel is fitted. Far from any area, "
                "the subject's."
            )
            maps.append(Map("latency", self.latencies, description))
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
        return max(sum(side.values()) for side in sides_of(self.contrast.weights))

    @property
    def is_unwarped(self) -> bool:
        return any(run.data.distortion for run in self.runs)

    def bound(self, estimate: Estimate, nulls: NullMaps) -> Floats:
        """The confidence interval is widened where the null maps vary more than the fit expects."""
        null_variance = np.einsum("vm,vm->v", nulls.maps, nulls.maps) / nulls.maps.shape[1]
        bound = far_end(estimate, np.maximum(estimate.variance, null_variance))
        return bound if self.bound_at_any_latency is None else np.maximum(bound, self.bound_at_any_latency)

    @property
    def bound_scope(self) -> str:
        if self.bound_at_any_latency is None:
            return ""
        return f"in each run and at every latency from {LATENCIES.lags[0]:g} to {LATENCIES.lags[-1]:g} s"


def from_runs(contrast: ContrastData) -> FromRuns | None:
    """Its origin, if it has time series."""
    return contrast.origin if isinstance(contrast.origin, FromRuns) else None
