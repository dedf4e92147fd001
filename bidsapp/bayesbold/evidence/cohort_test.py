"""A group's family-wise test: cluster mass, at several heights and widths together.

A low height finds a wide, weak response, and a high one a small area. Each mass is put on the scale of the largest
masses that the null maps have at its height and width, and each map counts by its best. Areas that pass are then taken
out of all maps, and the rest is tested again.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.domain import Domain
from bayesbold.domain.cluster_masses import ClusterMasses
from bayesbold.domain.clusters import find_clusters
from bayesbold.evidence.cluster_test import ClusterTest, joined_rows
from bayesbold.evidence.family_wise import NullDistribution
from bayesbold.sampler.runner import OnProgress, Progress
from bayesbold.second_level.nulls import CohortNulls
from bayesbold.second_level.scores import POOLED_FREEDOM, Scores
from bayesbold.space.output import Columns

FWHMS_MM = (0.0, 8.0)
HEIGHTS = (2.2, 2.7, 3.2, 3.7, 4.2)
SEARCHES = tuple(product(FWHMS_MM, HEIGHTS))
_SCALE_QUANTILES = (0.7, 0.95)
"""Of the maps' largest masses. They become 0 and 1 on the common scale."""
_LEAST_UNIT = 0.02
_MOST_STEPS = 4
_MAPS_PER_TASK = 25


@dataclass(frozen=True, kw_only=True)
class CohortTest(ClusterTest):
    """It also says which cluster gave each voxel its p."""

    masses: Floats
    """(2, voxels), as `p_values`: that cluster's mass."""
    searches: Ints
    """(2, voxels): its width and height, as a place in `SEARCHES`."""
    voxel_p_values: Floats
    """(voxels,): of the voxel's unsmoothed z alone, against each null map's largest."""
    excess_square: float
    """Outside of what has passed: by how much the smoothed map's mean z² passes that of four null maps in five."""

    @property
    def description(self) -> str:
        heights = ", ".join(map(str, HEIGHTS))
        return (
            "a cluster whose mass is significant. Clusters are formed from the z of the subjects' sum, in which each "
            "is weighted by its noise. A voxel's variance is pooled with that of its surroundings, at "
            f"{POOLED_FREEDOM:g} degrees of freedom. One test searches the heights {heights}, unsmoothed and at a "
            f"FWHM of {FWHMS_MM[-1]:g} mm, and steps down. The tables give the mass that has the smallest p, with its "
            "height and width"
        )

    def columns(self, signs: Sequence[int], areas: Sequence[Ints]) -> Columns:
        places = []
        for sign, voxels in zip(signs, areas, strict=True):
            side = int(sign < 0)
            # Of several clusters at the floor of p, the one with the largest mass.
            order = np.lexsort((-self.masses[side, voxels], self.p_values[side, voxels]))
            places.append((side, voxels[order[0]]))
        searches = [SEARCHES[self.searches[at]] if self.masses[at] else (np.nan, np.nan) for at in places]
        return {
            "p_fwe": [round(float(self.p_values[at]), 6) for at in places],
            "p_fwe_voxel": [round(float(self.voxel_p_values[voxels].min()), 6) for voxels in areas],
            "mass": [float(self.masses[at]) for at in places],
            "mass_height": [height for _, height in searches],
            "mass_fwhm_mm": [fwhm for fwhm, _ in searches],
        }


class _Step(NamedTuple):
    """The fields of `CohortTest`, from one pass over the null maps."""

    p_values: Floats
    masses: Floats
    searches: Ints
    voxel_p_values: Floats


def cohort_test(
    rows: Sequence[CohortNulls], error_rate: float, threads: int, on_progress: OnProgress = None
) -> CohortTest:
    """Of a term with these rows."""
    search = _Search(rows, threads, on_progress)
    is_open: Bools = np.ones(search.domain.size, bool)
    p_values, masses, searches, voxel_p_values = search.step(is_open, "null maps")
    for number in range(2, _MOST_STEPS + 1):
        has_passed = p_values <= error_rate
        was_open, is_open = is_open, ~(has_passed[0] | has_passed[1])
        if np.array_equal(is_open, was_open):
            break
        step = search.step(is_open, f"null maps, step {number}")
        # No later area can be surer than the step that opened its way.
        retested = np.maximum(step.p_values, p_values[has_passed].max())
        is_better = retested < p_values
        p_values = np.where(is_better, retested, p_values)
        masses = np.where(is_better, step.masses, masses)
        searches = np.where(is_better, step.searches, searches)
    return CohortTest(
        p_values=p_values,
        z=search.real_map(0).astype(float),
        typical_error=float(np.median(rows[0].estimate.variance)) ** 0.5,
        smallest_p=1 / (1 + rows[0].count),
        masses=masses,
        searches=searches,
        voxel_p_values=voxel_p_values,
        excess_square=search.excess_square(p_values.min(axis=0) > error_rate),
    )


class _Search:
    """The real map and the null maps, at each width."""

    def __init__(self, rows: Sequence[CohortNulls], threads: int, on_progress: OnProgress) -> None:
        self.domain: Domain = rows[0].cohort.lattice
        self._nulls = rows[0]
        self._threads = threads
        self._on_progress = on_progress
        self._widths = [[row.scores.smoothed(fwhm) for row in rows] for fwhm in FWHMS_MM]
        self._masses = ClusterMasses(self.domain, HEIGHTS)

    def real_map(self, width: int) -> Float32s:
        """(voxels,), at one of `FWHMS_MM`."""
        z: Float32s = _z(self._widths[width], slice(1))[0]
        return z

    def excess_square(self, is_open: Bools) -> float:
        """As in `CohortTest`. A hundred null maps show that well enough."""
        parts = (slice(start, start + _MAPS_PER_TASK) for start in range(0, 100, _MAPS_PER_TASK))
        real, *nulls = np.concatenate([_z(self._widths[-1], part) ** 2 @ is_open for part in parts])
        return max(float(real - np.quantile(nulls, 0.8)), 0) / max(int(is_open.sum()), 1)

    def step(self, is_open: Bools, status: str) -> _Step:
        """Test the open voxels, as if there were no others."""
        largest, peaks = self._extremes(is_open, status)
        strength_of = _common_scale(largest, np.repeat(peaks, len(HEIGHTS), axis=1))
        real_masses = np.concatenate([self._real_masses(width, is_open) for width in range(len(FWHMS_MM))], 2)
        strengths = strength_of(real_masses)
        searches = strengths.argmax(axis=2)
        masses = np.take_along_axis(real_masses, searches[..., None], 2)[..., 0]
        p_values = self._p_values(strength_of(largest).max(axis=1), strengths.max(axis=2))
        return _Step(p_values, masses, searches, self._p_values(peaks[:, 0], np.abs(self.real_map(0))))

    def _p_values(self, maxima: Floats, values: Floats) -> Floats:
        """The first of the maxima is the real map's."""
        null = NullDistribution(maxima[1:], maxima[1:]).with_ties(self._nulls.copies)
        return null.p_values(values).round(9)

    def _extremes(self, is_open: Bools, status: str) -> tuple[Floats, Floats]:
        """Each map's largest masses, as (maps, searches), and its largest |z|, as (maps, widths)."""
        count = 1 + self._nulls.count
        parts = [slice(start, start + _MAPS_PER_TASK) for start in range(0, count, _MAPS_PER_TASK)]
        found = []
        with ThreadPoolExecutor(self._threads) as pool:
            for part, extremes in zip(parts, pool.map(partial(self._of_part, is_open), parts), strict=True):
                found.append(extremes)
                if self._on_progress:
                    self._on_progress(Progress((min(part.stop, count) - 1,), count - 1, status))
        masses, peaks = zip(*found, strict=True)
        return np.concatenate(masses), np.concatenate(peaks)

    def _of_part(self, is_open: Bools, part: slice) -> tuple[Floats, Floats]:
        masses = []
        peaks = []
        for rows in self._widths:
            z = _z(rows, part)
            if not is_open.all():
                z *= is_open
            masses.append(self._masses.largest(z))
            peaks.append(np.maximum(z.max(axis=1), -z.min(axis=1)))
        return np.hstack(masses), np.column_stack(peaks)

    def _real_masses(self, width: int, is_open: Bools) -> Float32s:
        """(2, voxels, heights): the mass of the positive cluster that holds the voxel, and of the negative one."""
        z = self.real_map(width) * is_open
        masses = np.zeros((2, self.domain.size, len(HEIGHTS)), np.float32)
        for level, height in enumerate(HEIGHTS):
            clusters = find_clusters(self.domain, z[:, None], height)
            masses[(z[clusters.voxels] < 0).astype(int), clusters.voxels, level] = clusters.masses
        return masses


def _z(rows: Sequence[Scores], part: slice) -> Float32s:
    return joined_rows([row.z(part) for row in rows])


def _common_scale(largest: Floats, peaks: Floats) -> Callable[[Floats], Floats]:
    """What puts masses, with the searches on their last axis, on one scale. Both arguments are (maps, searches).

    The real map is among the maps, so that it stays exchangeable with the others. A map with no cluster counts by how
    far its peak falls short of the height, which gives a scale even to a height that few maps reach.
    """
    shortfalls = peaks - np.array([height for _, height in SEARCHES])
    zeros, ones = np.quantile(np.where(largest > 0, np.log1p(largest), shortfalls), _SCALE_QUANTILES, axis=0)
    units = np.maximum(ones - zeros, _LEAST_UNIT)
    return lambda masses: np.where(masses > 0, (np.log1p(masses) - zeros) / units, -np.inf)
