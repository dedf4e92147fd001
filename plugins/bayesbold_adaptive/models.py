"""The paper's three priors as models: which field each uses, and what it writes."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, cast

import numpy as np

from bayesbold.plugin import DataError, Estimate, Fit, Map, Model, NeedsEstimate, NeedsSeries, Series
from bayesbold.sampler import Floats, Lattice, Sampler, Stream, unit_edges
from bayesbold_adaptive.adaptive import AdaptiveField
from bayesbold_adaptive.constant import ConstantChain
from bayesbold_adaptive.field import GaussField, WeightedField
from bayesbold_adaptive.geman import GemanField
from bayesbold_adaptive.laplace import LaplaceField
from bayesbold_adaptive.options import AdaptiveOptions, FieldOptions, GemanOptions, LaplaceOptions
from bayesbold_adaptive.varying import VaryingChain, curve_maps, regress_on_basis, time_average

CITATION = (
    "Brezger A, Fahrmeir L, Hennerfeind A (2005). Adaptive Gaussian Markov random fields with applications "
    "in human brain mapping. Sonderforschungsbereich 386, Discussion Paper 456, LMU München."
)
FEWEST_TREES = 0.02
"""The share of sweeps that must renew the spanning tree."""
PriorOptions = TypeVar("PriorOptions", bound=FieldOptions)
Prior = TypeVar("Prior", bound=WeightedField)


class Adaptive(Model[Estimate | Series, AdaptiveOptions]):
    """`--model adaptive`."""

    name = "adaptive"
    summary = "A Gaussian field that learns a weight for each edge, and so keeps borders and peaks"
    citation = CITATION
    options = AdaptiveOptions
    can_resume = True

    def needs(self, options: AdaptiveOptions) -> NeedsEstimate | NeedsSeries:
        return _needs(options)

    def fit(self, data: Estimate | Series, options: AdaptiveOptions, sampler: Sampler) -> Fit:
        if options.fixed_weights:
            return _fit(GaussField, data, options, sampler, options.time_terms, max_draws=8192)[0]
        fit, fields = _fit(AdaptiveField, data, options, sampler, options.time_terms, max_draws=16384)
        acceptance = min(field.trees_accepted / field.trees_offered for field in fields)
        return dataclasses.replace(
            fit,
            maps=[weakest_edges(_lattice(data, options), fit.posterior.maps["weights"].mean), *fit.maps],
            details={**fit.details, "TreeAcceptance": round(acceptance, 3)},
            warnings=_tree_warnings(acceptance),
        )


class Laplace(Model[Estimate | Series, LaplaceOptions]):
    """`--model laplace`."""

    name = "laplace"
    summary = "A field with Laplace differences, which blurs borders less than a Gaussian one"
    citation = CITATION
    options = LaplaceOptions
    can_resume = True

    def needs(self, options: LaplaceOptions) -> NeedsEstimate | NeedsSeries:
        return _needs(options)

    def fit(self, data: Estimate | Series, options: LaplaceOptions, sampler: Sampler) -> Fit:
        return _fit(LaplaceField, data, options, sampler, options.time_terms, max_draws=8192)[0]


class Geman(Model[Estimate, GemanOptions]):
    """`--model geman`."""

    name = "geman"
    summary = "A Geman-Reynolds field of fixed strength, which leaves large steps unsmoothed"
    citation = CITATION
    options = GemanOptions
    can_resume = True

    def needs(self, options: GemanOptions) -> NeedsEstimate:
        return NeedsEstimate()

    def fit(self, data: Estimate, options: GemanOptions, sampler: Sampler) -> Fit:
        return _fit(GemanField, data, options, sampler, time_terms=0, max_draws=16384)[0]


def _needs(options: LaplaceOptions) -> NeedsEstimate | NeedsSeries:
    return NeedsSeries() if options.time_terms else NeedsEstimate()


def _lattice(data: Estimate | Series, options: FieldOptions) -> Lattice:
    assert isinstance(data.lattice, Lattice)
    return data.lattice.within_slices() if options.slicewise else data.lattice


def _fit(
    field_type: Callable[[Stream, Lattice, Floats, Floats, PriorOptions], Prior],
    data: Estimate | Series,
    options: PriorOptions,
    sampler: Sampler,
    time_terms: int,
    max_draws: int,
) -> tuple[Fit, list[Prior]]:
    """The fit, and the fields of all its chains."""
    lattice = _lattice(data, options)
    details = {"LoneVoxels": lattice.lone_voxels}

    def new_field(stream: Stream, estimate: Floats, standard_error: Floats) -> Prior:
        return field_type(stream, lattice, estimate, standard_error, options)

    chains: Sequence[ConstantChain | VaryingChain]
    if isinstance(data, Estimate):
        if silent := int((data.variance <= 0).sum()):
            raise DataError(f"{silent} voxels have no noise at all; leave them out of the mask")
        start = partial(ConstantChain, data, options, new_field)
        posterior, chains = sampler.run_chains(start, max_draws=max_draws)
        fit = Fit(posterior, details=details)
    else:
        (run,) = data.runs
        basis, regression = regress_on_basis(run, time_terms)
        start_varying = partial(VaryingChain, regression, options, new_field)
        posterior, chains = sampler.run_chains(start_varying, max_draws=max_draws // 2)
        fit = Fit(time_average(posterior), curve_maps(posterior, basis, run.frame_times), details=details)
    return fit, [cast(Prior, field) for chain in chains for field in chain.fields]


def weakest_edges(lattice: Lattice, weights: Floats) -> Map:
    """Each voxel's smallest mean weight, from an edge array of them."""
    upward = np.where(unit_edges(lattice.graph) > 0, weights, np.inf)
    downward = np.take_along_axis(upward, lattice.graph.neighbours[0::2].astype(int), axis=1)
    weakest = np.minimum(upward[:, :-1], downward).min(axis=0)
    return Map(
        "edgeweight",
        np.where(lattice.graph.degree > 0, weakest, 0),
        "The smallest posterior mean weight among a voxel's edges, without units; near 0 at a border.",
    )


def _tree_warnings(acceptance: float) -> Sequence[str]:
    if acceptance >= FEWEST_TREES:
        return ()
    return (
        f"The map has slopes so steep that only {acceptance:.1%} of sweeps renewed the sampler's spanning "
        "tree, so the edge weights are not reliable. Check the mask for outliers, or use the laplace model.",
    )
