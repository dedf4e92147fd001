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
    sample = np.ascontiguousarray(maps[:: max(1, len(maps) // _SAMPLE_VOXELS)].T)
    centre = _row_medians(sample)
    spread = _row_medians(np.abs(sample - centre[:, None])) / NORMAL_MEDIAN_DEVIATION
    scores: Float32s = maps - centre
    scores /= np.where(spread > 0, spread, np.inf)
    return scores


def _row_medians(rows: Float32s) -> Float32s:
    """A sort runs on vector instructions, and is several times faster here than `np.median`."""
    ordered = np.sort(rows, axis=1)
    count = rows.shape[1]
    return np.asarray((ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2)
