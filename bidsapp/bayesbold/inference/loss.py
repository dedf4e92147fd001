"""Liu's (2016) loss rule, section 2.2.3."""

import numpy as np

from bayesbold.arrays import Floats


def loss_scale(z: Floats, quantile: float = 0.0) -> Floats:
    """z over the (1 − quantile) quantile of |z|, with its sign."""
    peak = np.quantile(np.abs(z), 1 - quantile)
    scaled: Floats = z / peak if peak > 0 else np.zeros_like(z)
    return scaled


def loss_cutoff(false_negative: float = 11.0, false_positive: float = 1.0, discovery: float = 1.0) -> float:
    """The size on the loss scale from which marking a voxel costs less than leaving it."""
    return (1 + false_positive + discovery) / (2 + false_negative + false_positive)
