"""Finds activation that is clear without smoothing, and that a model has not marked."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Array, Floats
from bayesbold.sampler import Lattice

SMALLEST_AREA = 4


def missed_areas(lattice: Lattice, classical_t: Floats, limit: float, labels: Array) -> list[int]:
    """The sizes of the connected sets beyond `limit` in which no voxel is marked."""
    sizes = []
    for sign in (1, -1):
        areas = lattice.from_volume(ndimage.label(lattice.to_volume(sign * classical_t > limit))[0])
        counts, marked = np.bincount(areas)[1:], np.bincount(areas, labels == sign)[1:]
        sizes += counts[(counts >= SMALLEST_AREA) & (marked == 0)].tolist()
    return sorted(sizes, reverse=True)
