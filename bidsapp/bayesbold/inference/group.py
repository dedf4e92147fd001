"""The spatial prior on a group's coefficient: the default model, given the random-effects estimate.

τ is integrated out at each voxel first, from the subjects alone. If it were sampled beside the field, a
small, strong activation could pass for a large τ about a flat field, and vanish from the map.
"""

from dataclasses import replace

from bayesbold.config.models import ChosenModel, choose_model
from bayesbold.config.schema import DEFAULT_MODEL, Config
from bayesbold.plugin import Estimate, Fit, Model, Needs, Options
from bayesbold.sampler import Sampler


class Group(Model[Estimate, Options]):
    """The default model, on a coefficient that is first brought to a standard scale."""

    name = "group"
    summary = "Random effects across subjects, with a Gaussian field on the group effect"
    citation = (
        "Gössl C, Auer DP, Fahrmeir L (2000). Bayesian spatio-temporal inference in functional magnetic "
        "resonance imaging. Sonderforschungsbereich 386, Paper 192, LMU München."
    )
    default_decision = "calibrated"

    def __init__(self, field: ChosenModel, scale: float) -> None:
        self._field, self._scale = field.model, scale

    def needs(self, options: Options) -> Needs:
        return self._field.needs(options)

    def fit(self, data: Estimate, options: Options, sampler: Sampler) -> Fit:
        scale = self._scale
        standard = replace(
            data, effect=data.effect * scale, unscaled_variance=data.unscaled_variance * scale**2
        )
        fit = self._field.fit(standard, options, replace(sampler, threshold=sampler.threshold * scale))
        mean, variance, error = fit.posterior.mean, fit.posterior.variance, fit.posterior.monte_carlo_error
        posterior = replace(
            fit.posterior, mean=mean / scale, variance=variance / scale**2, monte_carlo_error=error / scale
        )
        return replace(fit, posterior=posterior)


def group_model(config: Config, column_variance: float = 1.0) -> ChosenModel:
    """A slope is fitted per sd of its covariate, so that years and months give the same map."""
    field = choose_model(DEFAULT_MODEL, config)
    return ChosenModel(Group(field, column_variance**0.5), field.options)
