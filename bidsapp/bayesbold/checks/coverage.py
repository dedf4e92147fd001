"""Brain that is lost, or whose signal is cut off: how much, where and why."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Float32s
from bayesbold.notices import Notice, Place, Severity, at_place

MANY_LOST_VOXELS = 0.05
"""A share of the mask."""
LARGE_HOLE = 20
CLIPPED_SHARE = 0.05
"""Of a voxel's volumes. Noise seldom reaches the very same highest value twice."""
MANY_CLIPPED_VOXELS = 10
"""Many scanners clip a few voxels of fluid."""


class Ceiling:
    """Counts, volume by volume, how often each voxel holds the highest value of the run."""

    def __init__(self, voxel_count: int) -> None:
        self.value = -np.inf
        self._counts = np.zeros(voxel_count, np.int32)
        self._volumes = 0

    def add(self, values: Float32s) -> None:
        """One volume's stored values, before any interpolation."""
        highest = float(np.max(values, where=np.isfinite(values), initial=-np.inf))
        if highest > self.value:
            self.value = highest
            self._counts[:] = 0
        self._counts += values == self.value
        self._volumes += 1

    @property
    def is_clipped(self) -> Bools:
        return self._counts >= max(4, CLIPPED_SHARE * self._volumes)


def clipping_notice(run: str, count: int, ceiling: float, place: Place, voxels: Bools) -> Notice:
    """`voxels` are the fitted ones that the clipping reaches."""
    text = (
        f"{run}: the signal is clipped at {ceiling:g} in {count:,} voxels, most of all {at_place(place)}. A response "
        "there is weakened or lost, so none of them is ruled out. Convert the scan again, or lower the scanner's gain."
    )
    severity: Severity = "warning" if count >= MANY_CLIPPED_VOXELS else "note"
    return Notice("clipped_signal", text, severity, place, forbids_ruling_out=True, voxels=voxels)


def is_much_lost(mask: Bools, is_usable: Bools) -> bool:
    """Both are volumes. Motion costs a good run some of its outer slices, but makes no hole in it."""
    is_lost = mask & ~is_usable
    if is_lost.sum() > MANY_LOST_VOXELS * mask.sum():
        return True
    if is_lost.sum() < LARGE_HOLE:
        return False
    return bool(np.sum(is_lost & ndimage.binary_fill_holes(is_usable)) >= LARGE_HOLE)


def missed_by_a_mask(masks: list[Bools]) -> Bools:
    """What one of the runs' masks lacks, unless that is a thin rim, in which any two masks differ."""
    disputed = np.logical_or.reduce(masks) & ~np.logical_and.reduce(masks)
    cores = ndimage.binary_erosion(disputed)
    missed: Bools = disputed & ndimage.binary_dilation(cores, iterations=3)
    return missed
