"""Spike-and-slab effects with a spatial prior on inclusion, equations (1) to (5). In each parcel,

y = Zδ + Xβ + e,   e[t] = Σₖ ρₖ e[t − k] + N(0, σ²),   βⱼ ~ γⱼ N(0, slabⱼ) + (1 − γⱼ) N(0, spikeⱼ),
logit P(γⱼ = 1) = α + m'φⱼ,   φⱼ ~ N(0, (κⱼ M'QM)⁻¹),   ρₖ ~ N(m'ϕₖ, λₖ²),   ϕₖ ~ N(0, (ωₖ M'QM)⁻¹).

A task's runs share β and γ. Each has its own δ, ρ and σ².
"""

from dataclasses import replace

import numpy as np

from bayesbold.plugin import Fit, Map, Model, NeedsSeries, Series
from bayesbold.sampler import Floats, Posterior, Sampler
from bayesbold_selection.chain import Problem, SpikeSlabChain, build_problem
from bayesbold_selection.options import SpikeSlabOptions

WARMUP = 100
MAX_DRAWS = 4096


class SpikeSlab(Model[Series, SpikeSlabOptions]):
    """`--model spikeslab`."""

    name = "spikeslab"
    summary = "The probability that each voxel is active, from a spatial spike-and-slab prior"
    citation = (
        "Lee KJ, Hsieh S, Wen T (2017). Spatial Bayesian hierarchical model with variable selection to fMRI "
        "data. Spatial Statistics."
    )
    options = SpikeSlabOptions
    can_resume = True

    def needs(self, options: SpikeSlabOptions) -> NeedsSeries:
        return NeedsSeries(
            per_run=False, per_contrast=False, prior_map=True, parcels=True, constant_effect=True
        )

    def fit(self, data: Series, options: SpikeSlabOptions, sampler: Sampler) -> Fit:
        problem = build_problem(data, options)
        limits = _limits(problem.weights, options, sampler.threshold)
        posterior = sampler.run(
            lambda stream: SpikeSlabChain(problem, limits, stream), warmup=WARMUP, max_draws=MAX_DRAWS
        )
        inclusion = posterior.maps["inclusion"].mean[:, problem.parcels.slot_of_voxel].clip(0, 1)
        activation = inclusion[np.abs(problem.weights).argmax(axis=1)]
        if "beyond" in posterior.maps:
            activation[~np.isnan(limits)] = posterior.maps["beyond"].mean
        sizes = problem.parcels.sizes
        return Fit(
            _with_worse_diagnostics(posterior, problem, limits),
            maps=_maps(problem, posterior, inclusion, activation, limits),
            details={
                "Parcels": int(sizes.size),
                "SmallestParcel": int(sizes.min()),
                "LargestParcel": int(sizes.max()),
                "ContrastThresholds": {
                    name: float(limit)
                    for name, limit in zip(data.contrast_names, limits, strict=True)
                    if not np.isnan(limit)
                },
            },
            warnings=_warnings(data, options, posterior, activation),
            activation_probability=activation,
        )


def _with_worse_diagnostics(posterior: Posterior, problem: Problem, limits: Floats) -> Posterior:
    """A voxel's R-hat and effective sample size are its contrast's, or those of the event that decides it if worse."""
    included = posterior.maps["included"]
    conditions = np.abs(problem.weights).argmax(axis=1)
    rhat, ess = np.array([included.rhat, included.ess])[:, conditions][..., problem.parcels.slot_of_voxel]
    if beyond := posterior.maps.get("beyond"):
        rhat[~np.isnan(limits)], ess[~np.isnan(limits)] = beyond.rhat, beyond.ess
    return replace(posterior, rhat=np.maximum(posterior.rhat, rhat), ess=np.minimum(posterior.ess, ess))


def _limits(weights: Floats, options: SpikeSlabOptions, threshold: float) -> Floats:
    """Each contrast's δ. A contrast of one condition has none unless the user sets a threshold."""
    if threshold > 0:
        return np.full(len(weights), threshold)
    scaled = options.contrast_threshold * np.linalg.norm(weights.astype(float), axis=1)
    return np.where(np.count_nonzero(weights, axis=1) > 1, scaled, np.nan)


def _maps(
    problem: Problem, posterior: Posterior, inclusion: Floats, activation: Floats, limits: Floats
) -> list[Map]:
    maps = [
        Map(
            "inclusion",
            values,
            f"Posterior probability that {name} has an effect, of either sign.",
            condition=name,
        )
        for name, values in zip(problem.conditions, inclusion, strict=True)
    ]
    maps += [
        Map(
            "exceedance",
            activation[target],
            f"Posterior probability of an effect beyond ±{limit:.3g}.",
            target,
        )
        for target, limit in enumerate(limits)
        if not np.isnan(limit)
    ]
    by_run = [posterior.maps[f"autoregression{run}"].mean for run in range(len(problem.runs))]
    for lag in range(max(len(each) for each in by_run)):
        frames = np.array([each[lag] if lag < len(each) else np.zeros(each.shape[1]) for each in by_run])
        frames = frames[:, problem.parcels.slot_of_voxel]
        description = f"Posterior mean of the noise's AR coefficient at lag {lag + 1}, a volume for each run."
        maps.append(Map(f"ar{lag + 1}", frames if len(frames) > 1 else frames[0], description))
    return [
        *maps,
        Map("parcel", problem.labels + 1, "The number of the parcel in which the voxel was fitted."),
    ]


def _warnings(data: Series, options: SpikeSlabOptions, posterior: Posterior, activation: Floats) -> list[str]:
    found = []
    if options.slab_ratio is not None:
        found.append(
            "With slab_ratio set, spike and slab cannot be told apart in a parcel that is all active or all "
            "inactive. There, the inclusion probability may reflect its prior, not the data."
        )
    is_likely = activation > 0.9
    is_unsigned = is_likely & (np.abs(posterior.z) < 1)
    for name, likely, unsigned in zip(data.contrast_names, is_likely.sum(1), is_unsigned.sum(1), strict=True):
        if unsigned > 0.05 * likely:
            found.append(
                f"Of the {likely:,} voxels where {name} is probably not 0, {unsigned:,} have an effect within "
                "one standard deviation of 0, so their sign is in doubt. For a difference in one direction, "
                "read the ppm map or use --decision excursion."
            )
    return found
