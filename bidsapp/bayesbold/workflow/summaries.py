"""One target's share of a fit: its marginals, standard maps, diagnostics and traces."""

from typing import Any

import numpy as np

from bayesbold.config.schema import Config
from bayesbold.decide import rules
from bayesbold.plugin import Fit, Map, Table
from bayesbold.sampler import Posterior


def marginals(fit: Fit, target: int) -> rules.Marginals:
    posterior, activation = fit.posterior, fit.activation_probability
    arrays = (posterior.mean, posterior.variance, posterior.z, posterior.above, posterior.below)
    mean, variance, z, above, below = (np.atleast_2d(each)[target] for each in arrays)
    return rules.Marginals(
        mean, variance, z, above, below, None if activation is None else np.atleast_2d(activation)[target]
    )


def standard_maps(fit: Fit, target: int, decision: rules.Decision, units: str, config: Config) -> list[Map]:
    posterior = marginals(fit, target)
    return [
        Map("effect", posterior.mean, f"Posterior mean of the effect, in {units}."),
        Map("variance", posterior.variance, f"Posterior variance of the effect, in squared {units}."),
        Map("z", posterior.z, "Posterior mean over posterior standard deviation."),
        Map(
            "ppm",
            posterior.above,
            f"Posterior probability that the effect exceeds {config.decision.threshold:g}.",
        ),
        Map("decision", decision.labels, f"+1 active, 0 null, -1 deactivated. {decision.description}"),
        Map("rhat", np.atleast_2d(fit.posterior.rhat)[target], "Split R-hat."),
        Map(
            "ess",
            np.atleast_2d(fit.posterior.ess)[target],
            "Effective sample size, of the effect or of its squared deviation, whichever is smaller.",
        ),
    ]


def diagnostics(posterior: Posterior, target: int) -> dict[str, Any]:
    rhat, ess, error = (
        np.atleast_2d(each)[target] for each in (posterior.rhat, posterior.ess, posterior.monte_carlo_error)
    )
    return {
        "Chains": posterior.chains,
        "Warmup": posterior.warmup,
        "Draws": posterior.draws,
        "ConvergedShare": posterior.converged_share,
        "Rhat99thPercentile": np.quantile(rhat, 0.99),
        "Ess1stPercentile": np.quantile(ess, 0.01),
        "MedianEss": np.median(ess),
        "MedianMonteCarloError": np.median(error),
        "Scalars": {
            name: {"Mean": each.mean, "Sd": each.sd, "Rhat": each.rhat, "Ess": each.ess}
            for name, each in posterior.scalars.items()
        },
    }


def traces(posterior: Posterior) -> list[Table]:
    if not posterior.scalars:
        return []
    traces = {name: each.trace.ravel().tolist() for name, each in posterior.scalars.items()}
    chains = np.repeat(1 + np.arange(posterior.chains), len(next(iter(traces.values()))) // posterior.chains)
    return [
        Table(
            "traces", "Evenly thinned draws of the scalar parameters.", {"chain": chains.tolist(), **traces}
        )
    ]
