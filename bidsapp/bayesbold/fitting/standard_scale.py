"""The models' priors suit one size of effect, so a slope in years or in milliseconds is brought to that size."""

from dataclasses import replace

from bayesbold.config.models import ChosenModel
from bayesbold.fitting.fit_input import Data
from bayesbold.plugin import Estimate, Fit, Series
from bayesbold.sampler import Sampler


def fit_at_standard_scale(chosen: ChosenModel, data: Data, scale: float, sampler: Sampler) -> Fit:
    """The effect is multiplied by `scale`, and its posterior divided. Z maps and cohorts need none."""
    if isinstance(data, Estimate) and chosen.is_of_group:
        data = replace(data, unscaled_variance=data.variance, noise_is_known=True)
    if scale == 1 or not isinstance(data, Estimate | Series):
        return chosen.model.fit(data, chosen.options, sampler)
    if isinstance(data, Estimate):
        data = replace(data, effect=data.effect * scale, unscaled_variance=data.unscaled_variance * scale**2)
    else:
        data = replace(data, runs=tuple(replace(run, contrasts=run.contrasts * scale) for run in data.runs))
    fit = chosen.model.fit(data, chosen.options, replace(sampler, threshold=sampler.threshold * scale))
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
    )
