"""An area's latency with its interval, from the profile likelihood of its mean response."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.first_level.contrast_data import ContrastData, Latency
from bayesbold.first_level.lagged_design import LAGS

CHI_SQUARE_95 = 3.84
_FINE_LAGS = np.arange(10 * LAGS[0], 10 * LAGS[-1] + 1) / 10


def area_latency(
    rows: Sequence[ContrastData], t_by_row: Sequence[Float32s], lag_numbers: Ints, voxels: Ints
) -> Latency:
    """`rows` holds a t contrast, or an F contrast's rows. Each has its t at every lag, as (voxels, lags)."""
    scores = np.array([_mean_z(row, t, lag_numbers, voxels) for row, t in zip(rows, t_by_row, strict=True)])
    # The area's sign is settled, so only a response of that sign counts for it.
    fit = np.sum(scores.clip(min=0) ** 2, axis=0)
    opposite_fit = np.sum(scores.clip(max=0) ** 2, axis=0)
    level = fit.max() - CHI_SQUARE_95
    # The interval is rounded outwards.
    within = _FINE_LAGS[ndimage.binary_dilation(fit >= level)]
    is_ambiguous = len(rows) == 1 and opposite_fit.max() > max(level, CHI_SQUARE_95)
    opposite_seconds = float(_FINE_LAGS[opposite_fit.argmax()]) if is_ambiguous else None
    return Latency(float(_FINE_LAGS[fit.argmax()]), float(within[0]), float(within[-1]), opposite_seconds)


def _mean_z(row: ContrastData, t: Float32s, lag_numbers: Ints, voxels: Ints) -> Floats:
    """At each fine lag, the z of the voxels' mean, each voxel turned to the sign of its own estimate."""
    signs = np.sign(t[voxels, lag_numbers[voxels]])
    # The null maps hold the noise that neighbours share, and the response's changes from trial to trial.
    null_sums = signs / np.sqrt(row.estimate.variance[voxels]) @ row.nulls.draw()[voxels]
    z = signs @ t[voxels] / np.sqrt(np.mean(null_sums**2) + 1e-30)
    # The profile is smooth, and a polynomial takes out the steps that each lag's own quiet voxels leave in it.
    smooth: Floats = np.polynomial.Chebyshev.fit(LAGS, z, deg=8)(_FINE_LAGS)
    return smooth
