"""A standard deviation that outliers, and activation in part of the brain, hardly move."""

import numpy as np

from bayesbold.arrays import Float32s, Floats

NORMAL_MEDIAN_DEVIATION = 0.6745
"""The median of |x| for a standard normal x."""
_SAMPLE_VOXELS = 4000


def robust_sd(deviations: Floats, axis: int | None = None) -> Floats:
    """Estimate a normal standard deviation from the median size of deviations.

    Args:
        deviations: Values less their centre, in any shape and unit.
        axis: The axis along which the values vary. None takes all of them together.

    Returns:
        The standard deviation in the same unit, in the shape of `deviations` without `axis`.
    """
    sd: Floats = np.median(np.abs(deviations), axis=axis) / NORMAL_MEDIAN_DEVIATION
    return sd


def standardised(maps: Float32s) -> Float32s:
    """Each of (voxels, maps) less its own median, over its own robust sd."""
    sample = maps[:: max(1, len(maps) // _SAMPLE_VOXELS)].T
    centre = np.median(sample, axis=1, keepdims=True)
    spread = robust_sd(sample - centre, axis=1)
    scores: Float32s = (maps - centre.T) / np.where(spread > 0, spread, np.inf)
    return scores
