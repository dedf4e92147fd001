"""Finds activation that is clear without smoothing, and that a model has not marked."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Array, Ints
from bayesbold.inference.calibration import calibrate
from bayesbold.inference.inputs import Target
from bayesbold.sampler import Lattice

SMALLEST_AREA = 4


def missed_areas(lattice: Lattice, target: Target, labels: Array, error_rate: float) -> list[Ints]:
    """The connected sets, largest first, that pass a family-wise threshold on t, and in which no voxel is marked."""
    nulls = target.contrast.nulls
    estimate = nulls.unflipped() if nulls.unflipped else target.contrast.estimate
    t = estimate.effect / np.sqrt(estimate.variance)
    observed = None if nulls.overlaps is None else (t, nulls.overlaps)
    null = calibrate(lambda maps: maps, nulls.draw(), estimate.variance, observed)
    limit, classical_t = null.threshold(error_rate, np.abs(t).max()), t[target.voxels]
    found = []
    for sign in (1, -1):
        areas = lattice.from_volume(ndimage.label(lattice.to_volume(sign * classical_t > limit))[0])
        counts, marked = np.bincount(areas)[1:], np.bincount(areas, labels == sign)[1:]
        found += [
            np.flatnonzero(areas == 1 + each)
            for each in np.flatnonzero((counts >= SMALLEST_AREA) & (marked == 0))
        ]
    return sorted(found, key=len, reverse=True)
