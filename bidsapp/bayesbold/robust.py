"""A standard deviation that outliers, and activation in part of the brain, hardly move."""

import numpy as np

from bayesbold.arrays import Floats

NORMAL_MEDIAN_DEVIATION = 0.6745
"""The median of |x| for a standard normal x."""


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
