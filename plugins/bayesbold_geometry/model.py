"""Activation as a sum of Gaussian bells, whose centres form a marked point process, equations (1) to (5):

estimateᵢ ~ N(Σₖ h(i; xₖ) + ηᵢ, varianceᵢ),   ηᵢ ~ N(0, τᵢ²),   p(x) ∝ Πₖ β(μₖ) p(aₖ) p(dₖ) p(rₖ) p(θₖ).

A bell has a position μ, a height a, a size d, axis ratios r and angles θ. Their number is unknown. The misfit η is
the activation that bells cannot describe.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesbold.plugin import Estimate, Fit, Map, Model, NeedsEstimate, NeedsSeries, Series, Table
from bayesbold.sampler import Floats, Lattice, Posterior, Sampler
from bayesbold_geometry.areas import area_table
from bayesbold_geometry.centres import Configurations
from bayesbold_geometry.chain import ACTIVE_SHARE, CAPACITY, BellChain, Problem, make_problem
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.moves import MOVES
from bayesbold_geometry.noise import fit_noise
from bayesbold_geometry.options import PointProcessOptions
from bayesbold_geometry.response import Response, estimate_of, make_response

WARMUP = 250
SMOOTH_NOISE = 0.5
VOXEL_DRAWS = 2e8
"""The cap on draws is this over the number of voxels, within 1,024 to 16,384."""


class PointProcess(Model[Estimate | Series, PointProcessOptions]):
    """`--model pointprocess`."""

    name = "pointprocess"
    summary = "Activation as Gaussian bells: how many centres, where, and how sure"
    citation = (
        "Hartvig NV (2001). A stochastic geometry model for functional magnetic resonance images. "
        "University of Aarhus, revised version of 9 March 2001."
    )
    options = PointProcessOptions
    can_resume = True

    def needs(self, options: PointProcessOptions) -> NeedsEstimate | NeedsSeries:
        if options.nonstationary:
            return NeedsSeries(prior_map=True)
        return NeedsEstimate(residuals=options.correlated_noise, prior_map=True)

    def fit(self, data: Estimate | Series, options: PointProcessOptions, sampler: Sampler) -> Fit:
        problem = set_up(data, options)
        cap = int(np.clip(VOXEL_DRAWS / data.lattice.size, 1024, 16384))
        posterior, chains = sampler.run_chains(partial(BellChain, problem), warmup=WARMUP, max_draws=cap)
        kept = Configurations(problem.grid, [chain.kept for chain in chains])
        centres, disputed = kept.centres(reach=max(0.8 * options.width, problem.grid.spacing[1:].max()))
        is_stacked = np.abs(posterior.maps["surface"].mean).max() > problem.prior.max_height
        withheld = _count_withheld(is_stacked, disputed)
        effects = [chain.kept_effects for chain in chains]
        areas = area_table(problem.grid, posterior.maps["active"].mean, effects)
        maps, tables = _maps(posterior, kept), [areas, centres, kept.count_table(withheld)]
        warnings = _fit_warnings(is_stacked, kept, options) + _noise_warnings(problem, data, options)
        if problem.response and isinstance(data, Series):
            times = data.runs[0].frame_times
            maps += _series_maps(posterior, times)
            tables.append(_response_table(posterior, problem.response, times))
            warnings += _response_warnings(posterior, problem.response)
        details = _details(problem, chains, kept)
        details["DisputedCentres"] = disputed
        details["SurfaceRhat"] = _surface_rhat(posterior)
        details |= {"Centres": dict.fromkeys(details["Centres"])} if withheld else {}
        if sampler.threshold:
            return Fit(posterior, maps, tables, details, warnings)
        # The faintest skirt of a bell is above 0, so with no threshold from the user the model sets its own.
        details["ActiveAbove"] = ACTIVE_SHARE * problem.prior.height
        active = posterior.maps["active"].mean.max(axis=0).clip(0, 1)
        posterior = _with_worse_diagnostics(posterior)
        return Fit(posterior, maps, tables, details, warnings, activation_probability=active)


def set_up(data: Estimate | Series, options: PointProcessOptions) -> Problem:
    """All that the chains share."""
    assert isinstance(data.lattice, Lattice)
    grid = Grid(data.lattice)
    estimate = estimate_of(data) if isinstance(data, Series) else data
    noise = fit_noise(grid, estimate, options)
    response = make_response(data, estimate, grid, noise, options.drift) if isinstance(data, Series) else None
    return make_problem(grid, estimate, noise, options, response)


def _with_worse_diagnostics(posterior: Posterior) -> Posterior:
    """A voxel's R-hat and effective sample size are its effect's, or those of its being active if they are worse."""
    active = posterior.maps["active"]
    assert active.rhat is not None
    assert active.ess is not None
    rhat = np.maximum(posterior.rhat, active.rhat.max(axis=0))
    return replace(posterior, rhat=rhat, ess=np.minimum(posterior.ess, active.ess.min(axis=0)))


def _surface_rhat(posterior: Posterior) -> dict[str, float] | None:
    """Where the voxel is more likely active than not."""
    rhat, is_active = posterior.maps["surface"].rhat, posterior.maps["active"].mean.max(axis=0) > 0.5
    if rhat is None or not is_active.any():
        return None
    return {
        "Median": float(np.median(rhat[is_active])),
        "Percentile99": float(np.quantile(rhat[is_active], 0.99)),
    }


def _maps(posterior: Posterior, kept: Configurations) -> list[Map]:
    margin = np.maximum(np.abs(posterior.mean) - 2 * np.sqrt(posterior.variance), 0)
    return [
        Map("surface", posterior.maps["surface"].mean, "The bells alone, in the effect's units."),
        Map(
            "conservative",
            np.sign(posterior.mean) * margin,
            "The posterior mean moved two standard deviations towards 0, and no further, in the effect's units.",
        ),
        Map(
            "centredensity",
            kept.grid.from_box(kept.density()),
            "The expected number of centres in the voxel.",
        ),
    ]


def _series_maps(posterior: Posterior, times: Floats) -> list[Map]:
    """The moments of surface × response, taking the two as independent."""
    response, surface = posterior.maps["response"], posterior.maps["surface"]
    mean = np.outer(response.mean, surface.mean)
    variance = np.outer(response.variance, surface.variance + surface.mean**2)
    variance += np.outer(response.mean**2, surface.variance)
    return [
        Map("effectseries", mean, "The surface times the drifting response, in percent.", frame_times=times),
        Map(
            "sdseries", np.sqrt(variance), "Its posterior standard deviation, in percent.", frame_times=times
        ),
    ]


def _response_table(posterior: Posterior, response: Response, times: Floats) -> Table:
    drawn = posterior.maps["response"]
    columns = {"time": times, "regressor": response.regressor, "mean": drawn.mean, "sd": drawn.variance**0.5}
    description = "The response that all bells share, beside the contrast's regressor."
    return Table("response", description, {name: values.tolist() for name, values in columns.items()})


def _response_warnings(posterior: Posterior, response: Response) -> list[str]:
    if np.std(posterior.maps["response"].mean - response.regressor) <= np.std(response.regressor):
        return []
    return [
        "The fitted response drifts by more than the contrast's regressor varies, so the bells may follow a "
        "fluctuation that has nothing to do with the task. Lower models.pointprocess.drift."
    ]


def _count_withheld(is_stacked: bool, disputed: int) -> str:
    """Why the number of bells is not identified; empty if it is."""
    if is_stacked:
        return "the highest areas are built from several bells, one on the other"
    return (
        f"the chains disagree about {disputed} of the likely centres, which are not listed"
        if disputed
        else ""
    )


def _fit_warnings(is_stacked: bool, kept: Configurations, options: PointProcessOptions) -> list[str]:
    found = []
    if kept.counts.max() >= CAPACITY:
        found.append(f"The number of bells reached its limit of {CAPACITY}: bells do not suit this map.")
    if options.max_height and is_stacked:
        found.append(
            "The surface is higher than models.pointprocess.max_height, so bells are stacked and too many "
            "are counted. Raise it."
        )
    return found


def _noise_warnings(problem: Problem, data: Estimate | Series, options: PointProcessOptions) -> list[str]:
    found = []
    if (correlation := problem.noise.correlation[0, 1:].max()) > SMOOTH_NOISE:
        found.append(
            f"The noise of neighbouring voxels correlates at {correlation:.2f}, as in smoothed data. The model "
            "allows for only part of that, so some centres may be noise. Use unsmoothed data."
        )
    if options.correlated_noise and isinstance(data, Estimate) and data.residuals is None:
        found.append(
            "With no residuals, the noise's correlation between voxels was estimated from the map itself. "
            "Widespread activation inflates it, and weak centres may then be missed."
        )
    return found


def _details(problem: Problem, chains: list[BellChain], kept: Configurations) -> dict[str, Any]:
    proposed, accepted = np.sum([chain.state.moves for chain in chains], axis=0)
    grid = problem.grid
    return {
        "Dimensions": grid.dimensions,
        "Centres": _summary(kept.counts),
        "IntegratedActivation": _summary(np.concatenate([chain.kept_integrals for chain in chains])),
        "AcceptanceRates": dict(zip(MOVES, (accepted / np.maximum(proposed, 1)).tolist(), strict=True)),
        "MisfitVariance": problem.noise.misfit,
        "NoiseInflation": problem.noise.inflation,
        "TypicalHeight": problem.prior.height,
        "LocalMisfit": problem.noise.growth,
        "NoiseCorrelation": problem.noise.correlation[0, 1:][np.argsort(grid.axes)].tolist(),
    }


def _summary(draws: Floats) -> dict[str, Any]:
    interval = np.quantile(draws, [0.025, 0.975]).tolist()
    return {"Mean": float(draws.mean()), "Sd": float(draws.std()), "Interval95": interval}
