"""How noisy each of a cohort's maps is: over the whole brain, and voxel by voxel.

Map s has the variance κₛ·σ²/ρₛ at a voxel. Its scale κ is learned from all voxels. Its precision ρ is 1, unless the
first level gave variances, the map has no data there, or its value is a gross outlier. Only the residuals' sizes
enter, so with no other column in the design, flipping a map's sign changes no weight.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbold.arrays import Bools, Floats
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion
from bayesbold.plugin.inputs import Cohort

LEAST_SCALE = 0.25
"""Of the median map's. A map that is nearly empty, or in smaller units, must not outweigh all the others."""
POOLING_FWHM_MM = 12.0
_SPREAD_QUANTILE = 0.85
"""Where more than the remaining share of the subjects lie far out, they are a subgroup and no outliers."""
_LEAST_BETWEEN_SHARE = 0.25
"""Of a voxel's variance, the least that is put down to true differences between subjects."""
_LEAST_FREEDOM = 0.05
_SAMPLE_VOXELS = 4000
_BLOCK_VALUES = 2**16
_SCALE_ROUNDS = 4
_TRIMMING_ROUNDS = 2


class CohortFit(NamedTuple):
    """Weighted least squares at some voxels. Each array is (maps, voxels), and 0 where a map has no data.

    Attributes:
        precisions: Each map's ρ, which is about 1 in the typical one.
        residuals: In the maps' units.
        freedoms: One less the leverage: the share of a map's noise that stays in its residual.
    """

    precisions: Floats
    residuals: Floats
    freedoms: Floats


class SubjectNoise:
    """Learns the maps' noise from their residuals.

    Args:
        cohort: The maps.
        design: (maps, columns), whose residuals count as noise. It may have no column.
        trims: Whether a value far beyond the other subjects' loses its weight, at that voxel.

    Attributes:
        scales: (maps,), each map's κ: its noise variance over the median map's.
    """

    def __init__(self, cohort: Cohort, design: Floats, trims: bool = True) -> None:
        self._cohort = cohort
        self._design = design
        self._trims = trims
        self.scales: Floats = np.ones(len(design))
        sample = slice(None, None, max(1, cohort.lattice.size // _SAMPLE_VOXELS))
        for _ in range(_SCALE_ROUNDS):
            self.scales = self._scales_of(self._fit(sample))

    def fits(self) -> Iterator[tuple[slice, CohortFit]]:
        """Yield each block of voxels, with its fit."""
        width = max(256, _BLOCK_VALUES // len(self._design))
        for start in range(0, self._cohort.lattice.size, width):
            voxels = slice(start, start + width)
            yield voxels, self._fit(voxels)

    def _fit(self, voxels: slice) -> CohortFit:
        effects = self._cohort.effects[:, voxels].astype(float)
        has_data = self._cohort.has_data[:, voxels]
        fit = self._least_squares(effects, 1.0 * has_data)
        if self._cohort.variances is not None:
            precisions = _first_level_precisions(self._cohort.variances[:, voxels], has_data, fit)
            fit = self._least_squares(effects, precisions)
        untrimmed = fit.precisions
        # One subject decides a voxel once it lies √n sds out. A lower limit would bias the mean of skewed maps.
        limit = 2 + len(effects) ** 0.5
        for _ in range(_TRIMMING_ROUNDS * self._trims):
            sizes = _residual_sizes(fit) * np.sqrt(untrimmed / self.scales[:, None])
            excess = sizes / (limit * _spread(sizes, has_data) + 1e-300)
            fit = self._least_squares(effects, untrimmed / excess.clip(1, 1000) ** 2)
        return fit

    def _least_squares(self, effects: Floats, precisions: Floats) -> CohortFit:
        design = self._design
        weights = precisions / self.scales[:, None]
        covariances = coefficient_covariances(design, weights)
        coefficients = np.einsum("vij,jv->iv", covariances, design.T @ (weights * effects))
        leverages = weights * (_column_products(design) @ covariances.reshape(len(covariances), -1).T)
        has_data = precisions > 0
        return CohortFit(precisions, has_data * (effects - design @ coefficients), has_data * (1 - leverages))

    def _scales_of(self, fit: CohortFit) -> Floats:
        """By medians over the voxels, so that an area in which a subject differs does not count as its noise."""
        squares = fit.precisions * _residual_sizes(fit) ** 2
        voxel_variances = (squares * fit.freedoms / self.scales[:, None]).sum(axis=0) / fit.freedoms.sum(
            axis=0
        )
        is_usable = (fit.freedoms > _LEAST_FREEDOM) & (voxel_variances > 0)
        ratios = squares / (voxel_variances + 1e-300)
        medians = _quantiles(ratios.T, is_usable.T, 0.5)
        # A subject that is alone in its group leaves no residual, and is taken for a typical one.
        is_known = is_usable.any(axis=1) & (medians > 0)
        scales = np.ones(len(medians))
        if is_known.any():
            scales[is_known] = medians[is_known] / np.median(medians[is_known])
        return np.maximum(scales, LEAST_SCALE)


def coefficient_covariances(design: Floats, weights: Floats) -> Floats:
    """Invert X'WX at each voxel, as (voxels, columns, columns).

    Args:
        design: X, (maps, columns).
        weights: The diagonal of W, (maps, voxels).
    """
    columns = design.shape[1]
    grams = (weights.T @ _column_products(design)).reshape(weights.shape[1], columns, columns)
    return np.linalg.inv(grams)


def pooled_variances(domain: Domain, variances: Floats, own_share: Floats | float) -> Floats:
    """Steady each voxel's variance with that of its surroundings, since few subjects measure it poorly.

    Args:
        domain: The voxels and their neighbours.
        variances: (voxels,) or (voxels, maps), in any unit.
        own_share: The weight of the voxel's own variance, from 0 to 1, in a shape that broadcasts.

    Returns:
        Positive variances, in the same shape and unit.
    """
    unit = float(variances.mean()) or 1.0
    (surroundings,) = Diffusion(domain, [POOLING_FWHM_MM]).scales(variances / unit)
    pooled: Floats = own_share * variances + (1 - own_share) * unit * surroundings.astype(float)
    return pooled + 1e-12 * unit


def _column_products(design: Floats) -> Floats:
    """(maps, columns²)."""
    return (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)


def _first_level_precisions(variances: Floats, has_data: Bools, fit: CohortFit) -> Floats:
    """One over the sum of a map's own variance and that between subjects, with a mean of 1 at each voxel."""
    total = _spread(_residual_sizes(fit), has_data) ** 2
    between = np.maximum(total - _quantiles(variances, has_data, 0.5), _LEAST_BETWEEN_SHARE * total)
    precisions = has_data / np.where(has_data, variances + between, 1)
    relative: Floats = precisions * has_data.sum(axis=0) / precisions.sum(axis=0)
    return relative


def _residual_sizes(fit: CohortFit) -> Floats:
    """As large as the noise was before the fit took its part."""
    sizes: Floats = np.abs(fit.residuals) / np.sqrt(np.maximum(fit.freedoms, _LEAST_FREEDOM))
    return sizes


def _spread(sizes: Floats, has_data: Bools) -> Floats:
    """(voxels,): a standard deviation that a few outliers do not move."""
    spread: Floats = _quantiles(sizes, has_data, _SPREAD_QUANTILE) / special.ndtri((1 + _SPREAD_QUANTILE) / 2)
    return spread


def _quantiles(values: Floats, counts: Bools, share: float) -> Floats:
    """Of each column's values that count. `np.nanquantile` would loop over the columns in Python."""
    ordered = np.sort(np.where(counts, values, np.inf).T)
    ranks = (share * (counts.sum(axis=0) - 1)).astype(int)
    quantiles: Floats = ordered[np.arange(len(ranks)), ranks]
    return quantiles
