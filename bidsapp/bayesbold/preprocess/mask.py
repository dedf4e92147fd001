"""A brain mask from an EPI volume."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Volume

BRIDGE_MM = 6.0
"""Tissue thinner than twice this, such as the scalp, is cut from the brain."""
SMALLEST_PIECE = 0.1


def tissue_level(values: Floats) -> float:
    """The intensity that is 40% of the median of everything above it."""
    positive = values[values > 0]
    level = float(np.mean(positive)) if positive.size else 0.0
    for _ in range(10 if positive.size else 0):
        level = 0.4 * float(np.median(positive[positive >= 0.999 * level]))
    return level


def brain_mask(reference: Volume) -> Bools:
    """The tissue without the scalp, with its holes filled."""
    tissue = reference.values > tissue_level(reference.values)
    steps = max(1, round(BRIDGE_MM / float(np.mean(reference.grid.voxel_size))))
    # The brain may reach the edge of the field of view, which must not erode it.
    core = ndimage.binary_erosion(tissue, iterations=steps, border_value=1)
    if core.any():
        pieces, _ = ndimage.label(core)
        sizes = np.bincount(pieces.ravel())[1:]
        core = np.isin(pieces, 1 + np.flatnonzero(sizes >= SMALLEST_PIECE * sizes.max()))
        tissue = ndimage.binary_dilation(core, iterations=steps + 1, mask=tissue)
    # Dark tissue within the brain, such as a lesion, stays in.
    filled: Bools = ndimage.binary_fill_holes(tissue)
    return filled
