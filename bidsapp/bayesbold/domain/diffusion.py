"""Smoothing by the diffusion of heat, which stays within a mask and follows a surface."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bayesbold.arrays import Array, Bools, Float32s, Floats, Ints
from bayesbold.compiler.decorators import kernel
from bayesbold.domain.base import Domain

_LONGEST_STEP = 0.6
"""The largest share of its value that a voxel exchanges with its neighbours in one step."""
_SMALL_VOXEL_MM = 2.0
_GROUP = 6
"""The neighbours of a voxel, and of most vertices."""


class Diffusion:
    """Smooths maps to each of a rising series of widths.

    Args:
        domain: The voxels and their neighbours.
        fwhms_mm: The widths, as FWHMs in mm.
    """

    def __init__(self, domain: Domain, fwhms_mm: Sequence[float]) -> None:
        if domain not in _stencils:
            _stencils[domain] = _stencil_of(domain)
        self._stencil = _stencils[domain]
        # After a time t, heat has spread with a variance of 2t along each axis.
        times = np.square(fwhms_mm) / (16 * np.log(2))
        self._stages = []
        for duration in np.diff(times, prepend=0):
            step_count = int(np.ceil(duration * self._stencil.largest_outflow / _LONGEST_STEP))
            self._stages.append((step_count, np.float32(duration / max(step_count, 1))))

    def scales(self, maps: Floats) -> Iterator[Float32s]:
        """Yield the maps at each width in turn.

        Args:
            maps: (voxels,) or (voxels, maps), in any unit.
        """
        stencil = self._stencil
        smoothed = np.asarray(maps, np.float32).reshape(len(maps), -1)[stencil.order]
        smoothed = np.ascontiguousarray(smoothed)
        spare = np.empty_like(smoothed)
        for step_count, duration in self._stages:
            for _ in range(step_count):
                _diffuse(stencil.neighbours, stencil.conductances, duration, smoothed, spare)
                smoothed, spare = spare, smoothed
            yield smoothed.take(stencil.places, axis=0).reshape(maps.shape)


class _Stencil(NamedTuple):
    """A domain in an order that keeps neighbours near each other in memory, which more than halves the time."""

    order: Ints
    places: Ints
    """The inverse of `order`."""
    neighbours: Array
    """(voxels, groups, 6). Where a voxel has fewer, the rest have a conductance of 0."""
    conductances: Float32s
    largest_outflow: float


_stencils: WeakKeyDictionary[Domain, _Stencil] = WeakKeyDictionary()


def _stencil_of(domain: Domain) -> _Stencil:
    matrix = domain.conductances.tocsr()
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    matrix = matrix[order][:, order].tocsr()
    counts = np.diff(matrix.indptr)
    width = _GROUP * max(1, -(-counts.max() // _GROUP))
    is_used = np.arange(width) < counts[:, None]
    neighbours = np.repeat(np.arange(domain.size, dtype=np.uint32)[:, None], width, axis=1)
    conductances = np.zeros(neighbours.shape, np.float32)
    neighbours[is_used], conductances[is_used] = matrix.indices, matrix.data
    shape = (domain.size, -1, _GROUP)
    outflow = float(matrix.sum(axis=1).max())
    return _Stencil(order, np.argsort(order), neighbours.reshape(shape), conductances.reshape(shape), outflow)


@kernel
def _diffuse(
    neighbours: Array, conductances: Float32s, duration: np.float32, maps: Float32s, out: Float32s
) -> None:
    """One step. A group's neighbours are written out, so that one pass over the maps sums them all."""
    for voxel in range(len(maps)):
        own, result = maps[voxel], out[voxel]
        for group in range(neighbours.shape[1]):
            at, flow = neighbours[voxel, group], conductances[voxel, group]
            a, b, c, d, e, f = maps[at[0]], maps[at[1]], maps[at[2]], maps[at[3]], maps[at[4]], maps[at[5]]
            to_a, to_b, to_c, to_d, to_e, to_f = flow[0], flow[1], flow[2], flow[3], flow[4], flow[5]
            outflow = to_a + to_b + to_c + to_d + to_e + to_f
            if group == 0:
                kept = np.float32(1) - duration * outflow
                for i in range(own.size):
                    inflow = to_a * a[i] + to_b * b[i] + to_c * c[i] + to_d * d[i] + to_e * e[i] + to_f * f[i]
                    result[i] = kept * own[i] + duration * inflow
            elif outflow > 0:
                for i in range(own.size):
                    inflow = to_a * a[i] + to_b * b[i] + to_c * c[i] + to_d * d[i] + to_e * e[i] + to_f * f[i]
                    result[i] += duration * (inflow - outflow * own[i])


def margin_steps(domain: Domain, voxels: int) -> int:
    """The steps that span a margin of so many voxels. A mesh's vertices can lie far closer than any voxels."""
    if domain.extents is None:
        return voxels
    return max(voxels, round(voxels * _SMALL_VOXEL_MM / domain.spacing_mm))


def dilated(domain: Domain, selected: Bools, steps: int) -> Bools:
    """Grow each of (voxels, maps) by this many steps to a neighbour."""
    # Eight maps share a byte. The last row is the empty one that missing neighbours point to.
    bits = np.pad(np.packbits(selected, axis=1), ((0, 1), (0, 0)))
    for _ in range(steps):
        bits[:-1] |= np.bitwise_or.reduce(bits.take(domain.graph.neighbours, axis=0), axis=0)
    return np.unpackbits(bits[:-1], axis=1, count=selected.shape[1]).view(bool)
