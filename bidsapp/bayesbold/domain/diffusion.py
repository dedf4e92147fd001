"""Smoothing by the diffusion of heat, which stays within a mask and follows a surface."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from bayesbold.arrays import Bools, Float32s, Floats
from bayesbold.domain.base import Domain

_LONGEST_STEP = 0.6
"""The largest share of its value that a voxel exchanges with its neighbours in one step."""


class Diffusion:
    """Smooths maps to each of a rising series of widths, given as FWHMs in mm."""

    def __init__(self, domain: Domain, fwhms_mm: Sequence[float]) -> None:
        conductance = domain.conductances
        outflow = conductance.sum(axis=1)
        # After a time t, heat has spread with a variance of 2t along each axis.
        times = np.square(fwhms_mm) / (16 * np.log(2))
        self._stages = []
        for duration in np.diff(times, prepend=0):
            step_count = int(np.ceil(duration * outflow.max() / _LONGEST_STEP))
            step = duration / max(step_count, 1)
            matrix = sparse.diags_array(1 - step * outflow) + step * conductance
            self._stages.append((step_count, matrix.astype(np.float32).tocsr()))

    def scales(self, maps: Floats) -> Iterator[Float32s]:
        """Yield (voxels, maps) at each width in turn."""
        smoothed = np.ascontiguousarray(maps, np.float32)
        for step_count, matrix in self._stages:
            for _ in range(step_count):
                smoothed = matrix @ smoothed
            yield smoothed


def dilated(domain: Domain, selected: Bools, steps: int) -> Bools:
    """Grow each of (voxels, maps) by this many steps to a neighbour."""
    # Eight maps share a byte. The last row is the empty one that missing neighbours point to.
    bits = np.pad(np.packbits(selected, axis=1), ((0, 1), (0, 0)))
    for _ in range(steps):
        bits[:-1] |= np.bitwise_or.reduce(bits.take(domain.graph.neighbours, axis=0), axis=0)
    return np.unpackbits(bits[:-1], axis=1, count=selected.shape[1]).view(bool)
