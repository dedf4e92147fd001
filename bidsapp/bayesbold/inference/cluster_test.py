"""A family-wise test of cluster mass on the classical map, at several scales at once. It needs no model.

Breathing and motion raise or spread whole maps, and such noise makes far larger clusters than a true area does. So
each map, real or null, is judged against its own median and spread. That view is blind to activation that fills the
mask, which a second test on the plain maps finds. The two share the error rate.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesbold.arrays import Array, Float32s, Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.design.contrast_data import ContrastData
from bayesbold.inference.calibration import NullDistribution, with_signal
from bayesbold.sampler import Lattice

FWHMS_MM = (0.0, 4.0, 6.0)
FORMING_Z = 3.1
PLAIN_SHARE = 0.2
"""Of the error rate."""
_SAMPLE_VOXELS = 4000
_SMALLEST_UNIT = 0.5
"""In a small mask, most null maps have no cluster."""
_MAPS_PER_TASK = 32
_LONGEST_STEP = 0.6
"""The most that a voxel hands to its neighbours in one step of diffusion."""


class Clusters(NamedTuple):
    """The voxels beyond a threshold, in several maps."""

    voxels: Ints
    maps: Ints
    labels: Ints
    masses: Floats
    """Of each one's cluster: the sum of the excess."""


@dataclass(frozen=True)
class ClusterTest:
    """Family-wise over the brain, both signs and all scales."""

    p_values: Floats
    """(2, voxels): of the best positive cluster that holds the voxel, and of the best negative one; else 1."""
    z: Floats
    """The classical statistic at the finest scale."""
    typical_error: float = 1.0
    """The median standard error."""

    @property
    def p_value(self) -> float:
        """For there being any signal at all."""
        return float(self.p_values.min())

    def at(self, voxels: Ints | slice) -> "ClusterTest":
        """For some of the voxels."""
        return ClusterTest(self.p_values[:, voxels], self.z[voxels], self.typical_error)


_tests: WeakKeyDictionary[ContrastData, ClusterTest] = WeakKeyDictionary()


def cluster_test(contrast: ContrastData, config: Config) -> ClusterTest:
    """A contrast's models share one."""
    if contrast not in _tests:
        (_tests[contrast],) = joint_cluster_tests([contrast], config)
    return _tests[contrast]


def find_clusters(lattice: Lattice, maps: Array, threshold: float) -> Clusters:
    """`maps` is (voxels, maps). A cluster's voxels are neighbours of one sign."""
    count, places = maps.shape[1], np.flatnonzero(np.abs(maps) > threshold)
    voxels, columns = np.divmod(places, count)
    values = maps[voxels, columns]
    if not places.size:
        return Clusters(voxels, columns, voxels, values)
    wanted = lattice.graph.neighbours[1::2, voxels].astype(np.int64) * count + columns
    found = np.searchsorted(places, wanted).clip(max=places.size - 1)
    is_linked = (places[found] == wanted) & (values[found] * values > 0)
    ends = (np.nonzero(is_linked)[1], found[is_linked])
    links = sparse.csr_array((np.ones(ends[0].size, bool), ends), (places.size, places.size))
    labels = connected_components(links, directed=False)[1]
    return Clusters(voxels, columns, labels, np.bincount(labels, np.abs(values) - threshold)[labels])


def largest_masses(lattice: Lattice, maps: Array, threshold: float = FORMING_Z) -> Floats:
    """Of each map; 0 if it has no cluster."""
    clusters, largest = find_clusters(lattice, maps, threshold), np.zeros(maps.shape[1])
    np.maximum.at(largest, clusters.maps, clusters.masses)
    return largest


def diffusion_steps(lattice: Lattice, fwhms_mm: Sequence[float]) -> list[list[Any]]:
    """The sparse matrices that lead from each scale to the next: heat diffusion along the lattice's edges."""
    ends = lattice.coordinates[lattice.edges] * lattice.voxel_size
    one_way = sparse.csr_array(
        (1 / ((ends[:, 0] - ends[:, 1]) ** 2).sum(axis=1), tuple(lattice.edges.T)), (lattice.size,) * 2
    )
    conductance = one_way + one_way.T
    outflow, steps = conductance.sum(axis=1), []
    for time in np.diff(np.square(fwhms_mm) / (16 * np.log(2)), prepend=0):
        count = int(np.ceil(time * outflow.max() / _LONGEST_STEP))
        share = time / max(count, 1)
        steps.append(
            count
            * [(sparse.diags_array(1 - share * outflow) + share * conductance).astype(np.float32).tocsr()]
        )
    return steps


def standardised(maps: Float32s) -> Float32s:
    """Each of (voxels, maps) less its own median, over its own robust sd."""
    sample = maps[:: max(1, len(maps) // _SAMPLE_VOXELS)].T
    centre = np.median(sample, axis=1, keepdims=True)
    spread = np.median(np.abs(sample - centre), axis=1) / np.float32(0.6745)
    scores: Float32s = (maps - centre.T) / np.where(spread > 0, spread, np.inf)
    return scores


class _ScaleSpace:
    """A t contrast's z map and its null maps at each scale, with a variance of 1 in noise."""

    def __init__(
        self,
        contrast: ContrastData,
        fwhms_mm: Sequence[float],
        pool: ThreadPoolExecutor,
        sds: Float32s | None,
    ) -> None:
        """`sds` may be those of another contrast with the same noise."""
        nulls, self._null_maps = contrast.nulls, contrast.nulls.draw()
        estimate, self._overlaps = nulls.unflipped() if nulls.unflipped else contrast.estimate, nulls.overlaps
        self._steps = diffusion_steps(estimate.lattice, fwhms_mm)
        self._errors = np.sqrt(estimate.variance, dtype=np.float32)[:, None]
        self._dof = None if estimate.noise_is_known else float(np.median(estimate.degrees_of_freedom))
        if sds is None:
            squares: Floats = np.zeros((1 + len(fwhms_mm), estimate.lattice.size))
            for noise in nulls.residuals() if nulls.residuals else [self._null_maps]:
                squares = sum(pool.map(self._squares, (noise[:, part] for part in _parts(noise))), squares)
            sds = np.sqrt((squares[1:] + 1e-30) / (squares[0] + 1e-30), dtype=np.float32)[..., None]
        self.sds: Float32s = sds
        self.observed: Float32s = np.array(list(self._scales(estimate.effect[:, None] / self._errors))) / sds

    def null_maps(self, part: slice) -> Iterator[list[Float32s]]:
        """At each scale: without the signal and, where that differs, with it."""
        scores, dof = self._null_maps[:, part] / self._errors, self._dof
        # A surrogate's t leaves its own time course out of the residuals: undo that until it is smoothed.
        if dof:
            scores *= np.sqrt(dof / (dof - 1 + scores**2))
        for smoothed, sd, observed in zip(self._scales(scores), self.sds, self.observed, strict=True):
            t = smoothed / sd
            if dof:
                t *= np.sqrt((dof - 1) / np.maximum(dof - t**2, 1))
            yield [t] if self._overlaps is None else [t, with_signal(t, observed, self._overlaps[part])]

    def _squares(self, maps: Float32s) -> Floats:
        scores = maps / self._errors
        scales: list[Floats] = [scores, *self._scales(scores)]
        return np.array([np.einsum("vm,vm->v", each, each) for each in scales])

    def _scales(self, maps: Floats) -> Iterator[Float32s]:
        smoothed = np.ascontiguousarray(maps, np.float32)
        for matrices in self._steps:
            for matrix in matrices:
                smoothed = matrix @ smoothed
            yield smoothed


_VIEWS: tuple[Callable[[Float32s], Float32s], ...] = (standardised, lambda maps: maps)


class _Statistic:
    """A t contrast's signed z; or an F contrast's, from the squares of its uncorrelated rows."""

    def __init__(self, contrast: ContrastData, spaces: Sequence[_ScaleSpace]) -> None:
        self._lattice, self._is_signed, self._spaces = contrast.estimate.lattice, not contrast.rows, spaces

    def observed(self) -> list[list[Float32s]]:
        """By view and scale."""
        scales = list(zip(*(space.observed for space in self._spaces), strict=True))
        return [[self._joined(view, rows) for rows in scales] for view in _VIEWS]

    def null_masses(self, part: slice) -> Floats:
        """The largest, by (view, scale, without and with signal, map)."""
        found = [
            [
                [largest_masses(self._lattice, self._joined(view, rows)) for rows in zip(*kinds, strict=True)]
                for view in _VIEWS
            ]
            for kinds in zip(*(space.null_maps(part) for space in self._spaces), strict=True)
        ]
        return np.array(found).swapaxes(0, 1)

    def _joined(self, view: Callable[[Float32s], Float32s], rows: Sequence[Float32s]) -> Float32s:
        if self._is_signed:
            return view(rows[0])
        # Wilson and Hilferty's cube root makes a χ² nearly normal.
        spread, mean_square = 2 / (9 * len(rows)), np.mean([view(row) ** 2 for row in rows], axis=0)
        z: Float32s = np.maximum(np.cbrt(mean_square) - (1 - spread), 0) / spread**0.5
        return z


def joint_cluster_tests(
    contrasts: Iterable[ContrastData], config: Config, fwhms_mm: Sequence[float] = FWHMS_MM
) -> list[ClusterTest]:
    """Family-wise over the contrasts too. They share their noise, and their null maps' order."""
    found, masses, sds = [], [], None
    with ThreadPoolExecutor(config.execution.threads) as pool:
        for contrast in contrasts:
            spaces = []
            for row in contrast.rows or [contrast]:
                spaces.append(_ScaleSpace(row, fwhms_mm, pool, sds))
                sds = spaces[-1].sds
            statistic, parts = _Statistic(contrast, spaces), _parts(row.nulls.draw())
            masses.append(np.concatenate(list(pool.map(statistic.null_masses, parts)), axis=-1))
            found.append((contrast.estimate, statistic.observed()))
    largest = np.max(masses, axis=0)
    # The plain view's share must leave room for its smallest p.
    share = min(1.0, max(PLAIN_SHARE, (1 + 1e-9) / (config.decision.error_rate * (largest.shape[-1] + 1))))
    relative, plain = (
        _p_values(found[0][0].lattice, [maps[view] for _, maps in found], largest[view]) for view in (0, 1)
    )
    combined = np.minimum(plain / share, relative / max(1 - share, 1e-9)).clip(max=1).round(9)
    return [
        ClusterTest(p_values, maps[1][0][:, 0], float(np.median(estimate.variance)) ** 0.5)
        for p_values, (estimate, maps) in zip(combined, found, strict=True)
    ]


def _p_values(lattice: Lattice, contrasts: Sequence[Sequence[Float32s]], null_masses: Floats) -> Floats:
    """Masses at different scales are compared in units of their null maxima's 90th percentile."""
    units = np.maximum(np.quantile(null_masses[:, 0], 0.9, axis=1), _SMALLEST_UNIT)
    maxima = (null_masses / units[:, None, None]).max(axis=0)
    strengths = np.zeros((len(contrasts), 2, lattice.size))
    for maps, own in zip(contrasts, strengths, strict=True):
        for z, unit in zip(maps, units, strict=True):
            clusters = find_clusters(lattice, z, FORMING_Z)
            sides = (z[clusters.voxels, 0] < 0).astype(int)
            np.maximum.at(own, (sides, clusters.voxels), clusters.masses / unit)
    return NullDistribution(maxima[0], maxima[-1]).p_values(strengths)


def _parts(maps: Array) -> list[slice]:
    return [slice(start, start + _MAPS_PER_TASK) for start in range(0, maps.shape[1], _MAPS_PER_TASK)]
