"""The noise of the estimates: its variance (7, 8), and its correlation between voxels (section 6.2).

Each voxel is regressed on the three neighbours that precede it. That gives a sparse triangular L, whose
product L'L is the precision: positive definite on any mask, and local, so that moves stay local too.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from bayesbold.plugin import Estimate
from bayesbold.sampler import Array, Floats
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.options import PointProcessOptions

MISFIT_FLOOR = 0.01
"""The least τ², as a share of the median variance."""
FEWEST_VALUES = 200
"""Fewer products than this give no usable correlation."""
MOST_FRAMES = 128
CLEAREST_SHARE = 0.03
SMOOTH_GROWTH = 0.6
CLEAR_MEAN = 2.0
"""In standard errors of one voxel."""
_INFLATION_FIELDS = 32


@dataclass(frozen=True)
class Noise:
    """The scatter of the estimates about the surface of bells."""

    variance: Floats
    """Of each estimate about the surface: its squared standard error plus τᵢ²."""
    misfit: float
    """τ², the variance of what bells cannot describe in a quiet place."""
    growth: float
    """κ, in τᵢ² = τ² + (κ × the local mean effect)²."""
    misfit_share: Floats
    """τᵢ² over `variance`."""
    correlation: Floats
    """(4, 4), between a voxel and its earlier neighbour along each axis."""
    taps: Floats
    """(4, voxels): the rows of L, in the same order."""
    misfit_variance: Floats
    """τᵢ²."""
    own_taps: Floats
    """Those of the estimates' noise alone, without the misfit."""
    inflation: float = 1.0
    """A factor that `variance` and `taps` include, for correlation beyond the neighbours."""

    def whiten(self, grid: Grid, values: Array) -> Floats:
        """L times (..., voxels)."""
        white: Floats = self.taps[0] * values
        for taps, earlier in zip(self.taps[1:], grid.earlier, strict=True):
            white += taps * values.take(earlier, axis=-1, mode="clip")
        return white


def fit_noise(grid: Grid, data: Estimate, options: PointProcessOptions) -> Noise:
    """Estimate it once, before the chains start."""
    variance = np.full_like(data.variance, data.variance.mean()) if options.pooled_variance else data.variance
    fields = _noise_fields(data) if options.correlated_noise else None
    misfit = estimate_misfit(grid, data.effect, variance, None if data.residuals is None else fields)
    # An active area is rougher than its bells. One τ², set by the quiet voxels, would make them chase that.
    growth = options.local_misfit or 0.0 if options.nonstationary else options.local_misfit
    growth = estimate_growth(grid, data.effect, variance + misfit) if growth is None else growth
    misfit_variance = misfit + (growth * _local_mean(grid, data.effect)) ** 2
    total = variance + misfit_variance
    # The misfit is independent between voxels, so it dilutes the correlation.
    correlation = np.eye(4) if fields is None else _correlation(grid, fields * np.sqrt(variance / total))
    own_correlation = np.eye(4) if fields is None else _correlation(grid, fields)
    noise = Noise(
        variance=total,
        misfit=misfit,
        growth=growth,
        misfit_share=misfit_variance / total,
        correlation=correlation,
        taps=noise_taps(grid, total, correlation),
        misfit_variance=misfit_variance,
        own_taps=noise_taps(grid, variance, own_correlation),
    )
    if fields is None or data.residuals is None:
        return noise
    inflation = _inflation(grid, noise, fields[:_INFLATION_FIELDS], options.width)
    return replace(
        noise, variance=total * inflation, taps=noise.taps / np.sqrt(inflation), inflation=inflation
    )


def _inflation(grid: Grid, noise: Noise, fields: Floats, width: float) -> float:
    """Three neighbours miss the noise's wider correlation. This is how much more a typical bell sees of it."""
    white, misfit = np.random.default_rng(0).standard_normal((2, *fields.shape))
    share, sds = noise.misfit_share, width / 2.355 / grid.spacing
    real = noise.whiten(
        grid, np.sqrt(noise.variance) * (np.sqrt(1 - share) * fields + np.sqrt(share) * misfit)
    )
    powers = [
        np.mean(
            [grid.from_box(ndimage.gaussian_filter(grid.to_box(each), sds)) ** 2 for each in kind], axis=1
        )
        for kind in (real, white)
    ]
    means = np.mean(powers, axis=1)
    # In a small mask the ratio is uncertain, and only what chance cannot explain counts.
    error = np.linalg.norm(np.std(powers, axis=1) / means) / len(fields) ** 0.5
    return max(1.0, float(means[0] / means[1] * (1 - 2 * error)))


def smooth_peak(grid: Grid, data: Estimate, noise: Noise) -> float:
    """The highest local mean that is clear, if a small κ shows that bells describe it well; else 0."""
    mean = np.abs(_local_mean(grid, data.effect))
    is_clear = (mean > CLEAR_MEAN * np.sqrt(data.variance)) & (noise.growth < SMOOTH_GROWTH)
    return float(mean.max(where=is_clear, initial=0))


def _local_mean(grid: Grid, values: Floats) -> Floats:
    """Of 9 or 27 cells, with 0 outside the mask."""
    window = (3 if grid.dimensions == 3 else 1, 3, 3)
    return grid.from_box(ndimage.uniform_filter(grid.to_box(values), window, mode="constant"))


def _noise_fields(data: Estimate) -> Floats:
    """(fields, voxels) of variance 1. Without residuals the map itself stands in, its peaks left out."""
    if data.residuals is None:
        scores = data.effect / np.sqrt(data.variance)
        fields = np.where(np.abs(scores) < 3.5, scores, 0.0)[None]
        return np.asarray(fields / max(1.0, np.sqrt(np.mean(fields**2))))
    fields = data.residuals[:: -(-len(data.residuals) // MOST_FRAMES)].astype(float)
    return np.asarray(fields / np.maximum(np.sqrt(np.mean(fields**2, axis=0)), 1e-30))


def estimate_misfit(grid: Grid, effect: Floats, variance: Floats, fields: Floats | None) -> float:
    """τ² from (8): the scatter about the mean of 9 or 27 voxels, less what the noise explains of it."""
    local_mean, count = partial(_local_mean, grid), 3**grid.dimensions
    floor = MISFIT_FLOOR * float(np.median(variance))
    is_inner = local_mean(np.ones_like(effect)) > 1 - 0.5 / count
    if not is_inner.any():
        return floor
    expected = (1 - 2 / count) * variance + local_mean(variance) / count
    weights = is_inner / (expected + np.median(expected)) ** 2
    if fields is not None:
        expected = np.mean([(each - local_mean(each)) ** 2 for each in fields * np.sqrt(variance)], axis=0)
    excess = np.average((effect - local_mean(effect)) ** 2 - expected, weights=weights)
    return max(floor, float(excess) * count / (count - 1))


def estimate_growth(grid: Grid, effect: Floats, variance: Floats) -> float:
    """κ by moments, where the local mean is clearest. Neighbours share about half of their misfit, which it hides."""
    mean = _local_mean(grid, effect)
    clearness = mean**2 / variance
    weights = (clearness >= np.quantile(clearness, 1 - CLEAREST_SHARE)) / (variance + mean**2)
    # A bell's own curvature also departs from the local mean, but smoothly, and is no misfit.
    rough = effect - mean
    rough -= _local_mean(grid, rough)
    excess, signal = weights @ (rough**2 - variance), weights @ mean**2
    # Only what chance cannot explain counts.
    excess -= 2 * np.sqrt(2) * np.linalg.norm(weights * variance)
    return float(np.sqrt(2 * np.clip(excess / (signal + 1e-30), 0, 1)))


def _correlation(grid: Grid, fields: Floats) -> Floats:
    voxels = fields.shape[1]
    members = np.vstack([np.arange(voxels), grid.earlier])
    correlation = np.eye(4)
    for one, other in zip(*np.triu_indices(4, 1), strict=True):
        first, second = members[[one, other]][:, (members[one] < voxels) & (members[other] < voxels)]
        if first.size * len(fields) >= FEWEST_VALUES:
            correlation[one, other] = correlation[other, one] = np.mean(fields[:, first] * fields[:, second])
    # Entries come from different pairs of voxels, so together they need not be positive definite.
    lift = max(0.0, 0.05 - np.linalg.eigvalsh(correlation)[0])
    return np.asarray((correlation + lift * np.eye(4)) / (1 + lift))


def noise_taps(grid: Grid, variance: Floats, correlation: Floats) -> Floats:
    """One regression for each set of earlier neighbours that a voxel can have."""
    has = grid.earlier < variance.size
    taps = np.zeros((4, variance.size))
    for pattern in np.unique(has, axis=1).T:
        members = np.flatnonzero(np.append(True, pattern))
        row = np.linalg.inv(correlation[np.ix_(members, members)])[0]
        taps[np.ix_(members, (pattern == has.T).all(axis=1))] = (row / np.sqrt(row[0]))[:, None]
    return np.asarray(taps / np.sqrt(np.vstack([variance, variance.take(grid.earlier, mode="clip")])))
