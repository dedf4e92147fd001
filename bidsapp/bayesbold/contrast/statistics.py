"""The classical statistics of an estimate."""

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.plugin import Estimate

CONFIDENCE = 0.95


def t_to_z(t: Floats, degrees_of_freedom: Floats | float) -> Floats:
    """The normal deviate with the same tail probability."""
    tail = special.stdtr(degrees_of_freedom, -np.abs(t.astype(float)))
    # Where the tail underflows, Wallace's (1959) approximation is close and keeps the order.
    far = np.sqrt(degrees_of_freedom * np.log1p(t.astype(float) ** 2 / degrees_of_freedom))
    z: Floats = np.sign(t) * np.where(tail > 1e-300, -special.ndtri(np.maximum(tail, 1e-300)), far)
    return z


def f_to_z(f: Floats, rows: int, degrees_of_freedom: Floats) -> Floats:
    """The normal deviate with the same upper tail."""
    z: Floats = -special.ndtri(np.clip(special.fdtrc(rows, degrees_of_freedom, f), 1e-300, 1 - 1e-9))
    return z


def z_map(estimate: Estimate) -> Floats:
    """The classical estimate's z statistic."""
    t: Floats = estimate.effect / np.sqrt(estimate.variance)
    return t if estimate.noise_is_known else t_to_z(t, estimate.degrees_of_freedom)


def far_end(estimate: Estimate, variance: Floats) -> Floats:
    """The largest size of effect within each voxel's confidence interval, given this variance."""
    freedom = np.inf if estimate.noise_is_known else np.median(estimate.degrees_of_freedom)
    margin = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variance)
    sizes: Floats = np.abs(estimate.effect) + margin
    return sizes
