"""Measures each run's response in the areas that the other runs find."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.checks.agreement import RunShare
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion
from bayesbold.first_level.autoregression import pooled_coefficients, whitening_matrix
from bayesbold.first_level.fixed_effects import RunContrast, run_weights
from bayesbold.first_level.runs import FittedRun
from bayesbold.robust import standardised

FWHM_MM = 5.0
STRONG_Z = 5.0
FEWEST_VOXELS = 10
CLEAR_T = 8.0
"""That the other runs must reach in those areas. Choosing the areas by their noise alone gives about 5."""


def compare_runs(domain: Domain, runs: Sequence[FittedRun], fits: Sequence[RunContrast]) -> list[RunShare]:
    """A share for each run whose fellows find a clear response."""
    if len(fits) < 2 or fits[0].is_part:
        return []
    weights = run_weights(fits)
    effects = np.array([fit.fit.effects[fit.row] for fit in fits])
    variances = np.array([fit.variance for fit in fits])
    # Row r holds the weights of all runs but r.
    of_others = weights * (1 - np.eye(len(fits))) / (1 - weights[:, None])
    others_t = of_others @ effects / np.sqrt(of_others**2 @ variances)
    (smoothed,) = Diffusion(domain, [FWHM_MM]).scales(others_t.T)

    shares = []
    for number, z in enumerate(standardised(smoothed).T):
        voxels = np.flatnonzero(np.abs(z) > STRONG_Z)
        if len(voxels) < FEWEST_VOXELS:
            continue
        pattern = np.sign(z[voxels]) / np.sqrt(variances[:, voxels].mean(axis=0))
        sizes = effects[:, voxels] @ pattern
        errors = np.array([_standard_error(fit, voxels, pattern) for fit in fits])
        others_size = of_others[number] @ sizes
        if others_size > CLEAR_T * np.linalg.norm(of_others[number] * errors):
            shares.append(
                RunShare(
                    runs[number].plan.run.name, sizes[number] / others_size, errors[number] / others_size
                )
            )
    return shares


def _standard_error(contrast: RunContrast, voxels: Ints, pattern: Floats) -> float:
    """That of a weighted sum of effects, from the same sum of the time series, which holds their shared noise."""
    fit = contrast.fit
    design_of_voxel = fit.model.design_of_voxel[voxels]
    residuals = np.zeros((len(fit.model.signal), 1))
    for number in np.unique(design_of_voxel):
        is_member = design_of_voxel == number
        residuals += fit.residuals(number, voxels[is_member]) @ pattern[is_member, None]
    whitening = whitening_matrix(pooled_coefficients(residuals, len(fit.autoregression)), len(residuals))
    noise_sd = np.linalg.norm(whitening @ residuals) / np.sqrt(fit.degrees_of_freedom)
    unscaled_error = np.linalg.norm(contrast.vector @ np.linalg.pinv(whitening @ contrast.design.matrix()))
    return float(noise_sd * unscaled_error)
