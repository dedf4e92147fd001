"""A spatial model on a group's coefficient, given the random-effects estimate.

τ is integrated out at each voxel first, from the subjects alone. If it were sampled beside the field, a
small, strong activation could pass for a large τ about a flat field, and vanish from the map.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesbold.checks.smoothness import WARN_FWHM
from bayesbold.config.sections import GROUP_MODEL
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.notices import warn
from bayesbold.plugin import Fit

_NOISE_MAPS = 64


def allowing_for_smoothness(fit: Fit, contrast: ContrastData, settings: InferenceSettings) -> Fit:
    """A model takes neighbours' noise to cancel. In a cohort's smoothed maps it does not, so the posterior widens."""
    if contrast.fwhm_voxels <= WARN_FWHM:
        return fit
    if fit.smoother is None:
        warn(
            "smooth_subject_maps",
            f"The subjects' maps are smooth (FWHM {contrast.fwhm_voxels:.1f} voxels), so this model's variances and "
            f"probabilities are overconfident. Its cluster decision holds. {GROUP_MODEL} allows for smoothness.",
        )
        return fit
    errors = np.sqrt(contrast.estimate.variance)[:, None]
    nulls = contrast.nulls.first(_NOISE_MAPS)
    real_noise = errors * nulls / np.sqrt(np.mean(nulls**2, axis=1, keepdims=True) + 1e-30)
    white_noise = errors * np.random.default_rng(settings.sampler.random_seed).standard_normal(nulls.shape)
    real_variance = np.mean(fit.smoother(real_noise) ** 2, axis=1)
    assumed_variance = np.mean(fit.smoother(white_noise) ** 2, axis=1)
    # The rest of the posterior's variance is the smoother's bias, which stays.
    bias = np.maximum(fit.posterior.variance - assumed_variance, 0)
    variance = bias + np.maximum(real_variance, assumed_variance)
    above = special.ndtr((fit.posterior.mean - settings.decision.threshold) / np.sqrt(variance))
    below = special.ndtr((-fit.posterior.mean - settings.decision.threshold) / np.sqrt(variance))
    return replace(fit, posterior=replace(fit.posterior, variance=variance, above=above, below=below))
