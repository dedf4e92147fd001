"""A brain mask from an EPI volume."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Volume

BRIDGE_MM = 6.0
"""Tissue thinner than twice this, such as the scalp, is cut from the brain."""
SMALLEST_PIECE = 0.1
STRONG_BIAS = 2.0
"""From the dimmest part of the brain to the brightest."""


def tissue_level(values: Floats) -> float:
    """The intensity that is 40% of the median of everything above it."""
    positive = values[values > 0]
    level = float(np.mean(positive)) if positive.size else 0.0
    for _ in range(10 if positive.size else 0):
        level = 0.4 * float(np.median(positive[positive >= 0.999 * level]))
    return level


def brain_mask(reference: Volume) -> Bools:
    """The tissue without the scalp, with its holes filled. Tissue that a strong bias field dims is added."""
    brain = bright = _thresholded(reference)
    for _ in range(3):
        field = _bias_field(reference.values, brain)
        if field.max() < STRONG_BIAS * field.min():
            break
        brain = _thresholded(Volume((reference.values / field).astype(np.float32), reference.grid))
    # Flattening alone would trim the cortex's edge near the coils.
    either: Bools = brain | bright
    return either


def _bias_field(values: Floats, brain: Bools) -> Floats:
    """Quadratic in the logarithm, and held within its range over the brain."""
    if (inside := brain & (values > 0)).sum() < 200:
        return np.ones(1)
    x, y, z = np.meshgrid(
        *(np.linspace(-1, 1, size, dtype=np.float32) for size in values.shape), indexing="ij"
    )
    terms = np.array([np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])
    # The partly filled voxels at the brain's edge are dim for another reason.
    core = inner if (inner := ndimage.binary_erosion(inside, border_value=1)).sum() >= 200 else inside
    logs = np.tensordot(np.linalg.lstsq(terms[:, core].T, np.log(values[core]), rcond=1e-5)[0], terms, 1)
    field: Floats = np.exp(logs.clip(*np.quantile(logs[inside], [0.005, 0.995])))
    return field


def _thresholded(reference: Volume) -> Bools:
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
