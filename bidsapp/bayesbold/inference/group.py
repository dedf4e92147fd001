"""A spatial model on a group's coefficient, given the random-effects estimate.

τ is integrated out at each voxel first, from the subjects alone. If it were sampled beside the field, a
small, strong activation could pass for a large τ about a flat field, and vanish from the map.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayesbold.config.models import ChosenModel, choose_model, choose_models
from bayesbold.config.schema import DEFAULT_MODEL, Config
from bayesbold.design.contrast_data import ContrastData
from bayesbold.plugin import Estimate, Fit, Model, Needs, NeedsSeries, Options
from bayesbold.preprocess.smoothness import WARN_FWHM
from bayesbold.sampler import Sampler

GROUP = "group"
_NOISE_MAPS = 64


class _Group(Model[Any, Options]):
    """Another model, on a coefficient that is first brought to a standard scale."""

    def __init__(self, field: ChosenModel, scale: Callable[[], float]) -> None:
        self._field, self._scale = field.model, scale

    def needs(self, options: Options) -> Needs:
        return self._field.needs(options)

    def fit(self, data: Any, options: Options, sampler: Sampler) -> Fit:
        scale = self._scale() if isinstance(data, Estimate) else 1.0
        if isinstance(data, Estimate):
            variance = data.variance * scale**2
            data = replace(data, effect=data.effect * scale, unscaled_variance=variance, noise_is_known=True)
        fit = self._field.fit(data, options, replace(sampler, threshold=sampler.threshold * scale))
        mean, variance, error = fit.posterior.mean, fit.posterior.variance, fit.posterior.monte_carlo_error
        posterior = replace(
            fit.posterior, mean=mean / scale, variance=variance / scale**2, monte_carlo_error=error / scale
        )
        note = f" Any effect here is {scale:.4g} times that of stat-effect." * (abs(scale - 1) > 1e-9)
        return replace(
            fit,
            posterior=posterior,
            maps=[replace(each, description=each.description + note) for each in fit.maps],
            tables=[replace(each, description=each.description + note) for each in fit.tables],
            details={**fit.details, "SpatialModel": self._field.name},
        )


def fits_one_map(chosen: ChosenModel) -> bool:
    """Whether a model can take a group's coefficient, which is one map with no time series."""
    return not (isinstance(chosen.needs, NeedsSeries) or chosen.joins_maps)


def group_fields(config: Config) -> list[ChosenModel]:
    """The chosen models that can serve at the second level, or else the default."""
    return [each for each in choose_models(config) if fits_one_map(each)] or [
        choose_model(DEFAULT_MODEL, config)
    ]


def group_models(config: Config, scale: Callable[[], float] = lambda: 1.0) -> list[ChosenModel]:
    """The first is named `group`. A slope is fitted per sd of its covariate, so years and months give one map."""
    models = []
    for number, field in enumerate(group_fields(config)):
        about = {
            "name": GROUP + field.name.capitalize() * (number > 0),
            "summary": f"Random effects across subjects, with the model {field.name} on the group effect",
            "citation": field.model.citation,
            "default_decision": field.model.default_decision,
        }
        models.append(ChosenModel(type("Group", (_Group,), about)(field, scale), field.options))
    return models


def allowing_for_smoothness(fit: Fit, contrast: ContrastData, config: Config) -> Fit:
    """A model takes neighbours' noise to cancel. In a cohort's smoothed maps it does not, so the posterior widens."""
    if contrast.nulls.unflipped is None or contrast.fwhm_voxels <= WARN_FWHM:
        return fit
    if fit.smoother is None:
        warning = (
            f"The subjects' maps are smooth (FWHM {contrast.fwhm_voxels:.1f} voxels), so this model's variances and "
            f"probabilities are overconfident. Its cluster decision holds. {DEFAULT_MODEL} allows for smoothness."
        )
        return replace(fit, warnings=[*fit.warnings, warning])
    errors, nulls = np.sqrt(contrast.estimate.variance)[:, None], contrast.nulls.draw()[:, :_NOISE_MAPS]
    noise = errors * nulls / np.sqrt(np.mean(nulls**2, axis=1, keepdims=True) + 1e-30)
    white = errors * np.random.default_rng(config.sampler.random_seed).standard_normal(noise.shape)
    real, assumed = (np.mean(fit.smoother(each) ** 2, axis=1) for each in (noise, white))
    # The rest of the posterior's variance is the smoother's bias, which stays.
    variance = np.maximum(fit.posterior.variance - assumed, 0) + np.maximum(real, assumed)
    above, below = (
        special.ndtr((sign * fit.posterior.mean - config.decision.threshold) / np.sqrt(variance))
        for sign in (1, -1)
    )
    return replace(fit, posterior=replace(fit.posterior, variance=variance, above=above, below=below))
