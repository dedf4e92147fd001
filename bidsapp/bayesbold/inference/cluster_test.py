"""A family-wise test of cluster mass on the classical map, at several scales at once. It needs no model.

Breathing and motion raise or spread whole maps, and such noise makes far larger clusters than a true area does. So
each map, real or null, is judged against its own median and spread. That view is blind to activation that fills the
mask, which a second test on the plain maps finds. The two share the error rate.
"""

from collections.abc import Callable, Iterator, Sequence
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
    """The classical statistic, unsmoothed."""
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
        _tests[contrast] = _test(contrast, config)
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
    """A contrast's z map and its null maps at each scale, with a variance of 1 in noise."""

    def __init__(self, contrast: ContrastData, pool: ThreadPoolExecutor) -> None:
        estimate, nulls = contrast.estimate, contrast.nulls
        self._lattice, self._null_maps, self._overlaps = estimate.lattice, nulls.draw(), nulls.overlaps
        self._steps = diffusion_steps(estimate.lattice, FWHMS_MM)
        self._errors = np.sqrt(estimate.variance, dtype=np.float32)[:, None]
        self._dof = None if estimate.noise_is_known else float(np.median(estimate.degrees_of_freedom))
        squares: Floats = np.zeros((len(FWHMS_MM), estimate.lattice.size))
        for noise in nulls.residuals() if nulls.residuals else [self._null_maps]:
            squares = sum(pool.map(self._squares, (noise[:, part] for part in _parts(noise))), squares)
        self._sds = np.sqrt((squares + 1e-30) / (squares[0] + 1e-30), dtype=np.float32)[..., None]
        self.observed: Float32s = (
            np.array(list(self._scales(estimate.effect[:, None] / self._errors))) / self._sds
        )

    def null_masses(self, part: slice) -> Floats:
        """The largest, by (view, scale, without and with signal, map)."""
        scores, dof, found = self._null_maps[:, part] / self._errors, self._dof, []
        if (
            dof
        ):  # A surrogate's t leaves its own time course out of the residuals: undo that until it is smoothed.
            scores *= np.sqrt(dof / (dof - 1 + scores**2))
        for smoothed, sd, observed in zip(self._scales(scores), self._sds, self.observed, strict=True):
            t = smoothed / sd
            if dof:
                t *= np.sqrt((dof - 1) / np.maximum(dof - t**2, 1))
            kinds = [t] if self._overlaps is None else [t, with_signal(t, observed, self._overlaps[part])]
            found.append([[largest_masses(self._lattice, view(each)) for each in kinds] for view in _VIEWS])
        return np.array(found).swapaxes(0, 1)

    def _squares(self, maps: Float32s) -> Floats:
        return np.array([np.einsum("vm,vm->v", each, each) for each in self._scales(maps / self._errors)])

    def _scales(self, maps: Floats) -> Iterator[Float32s]:
        smoothed = np.ascontiguousarray(maps, np.float32)
        for matrices in self._steps:
            for matrix in matrices:
                smoothed = matrix @ smoothed
            yield smoothed


_VIEWS: tuple[Callable[[Float32s], Float32s], ...] = (standardised, lambda maps: maps)


def _test(contrast: ContrastData, config: Config) -> ClusterTest:
    lattice, null_maps = contrast.estimate.lattice, contrast.nulls.draw()
    with ThreadPoolExecutor(config.execution.threads) as pool:
        space = _ScaleSpace(contrast, pool)
        masses = np.concatenate(list(pool.map(space.null_masses, _parts(null_maps))), axis=-1)
    relative, plain = (
        _p_values(lattice, [view(z) for z in space.observed], own)
        for view, own in zip(_VIEWS, masses, strict=True)
    )
    # The plain view's share must leave room for its smallest p.
    share = min(1.0, max(PLAIN_SHARE, (1 + 1e-9) / (config.decision.error_rate * (null_maps.shape[1] + 1))))
    combined = np.minimum(plain / share, relative / max(1 - share, 1e-9)).clip(max=1)
    return ClusterTest(
        combined.round(9), space.observed[0, :, 0], float(np.median(contrast.estimate.variance)) ** 0.5
    )


def _p_values(lattice: Lattice, maps: Sequence[Float32s], null_masses: Floats) -> Floats:
    """Masses at different scales are compared in units of their null maxima's 90th percentile."""
    units = np.maximum(np.quantile(null_masses[:, 0], 0.9, axis=1), _SMALLEST_UNIT)
    maxima, strengths = (null_masses / units[:, None, None]).max(axis=0), np.zeros((2, lattice.size))
    for z, unit in zip(maps, units, strict=True):
        clusters = find_clusters(lattice, z, FORMING_Z)
        sides = (z[clusters.voxels, 0] < 0).astype(int)
        np.maximum.at(strengths, (sides, clusters.voxels), clusters.masses / unit)
    return NullDistribution(maxima[0], maxima[-1]).p_values(strengths)


def _parts(maps: Array) -> list[slice]:
    return [slice(start, start + _MAPS_PER_TASK) for start in range(0, maps.shape[1], _MAPS_PER_TASK)]
