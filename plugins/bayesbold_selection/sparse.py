"""A spike and slab over the whole brain, for one contrast. Each voxel has a sign sᵢ of −1, 0 or +1:

yᵢ ~ N(bᵢ, rᵢ·seᵢ²),   bᵢ = 0 if sᵢ = 0,   sᵢ·bᵢ ~ Σₖ wₖ N(mₖ, vₖ) otherwise,   w ~ Dirichlet,
p(s) ∝ exp(a · #{active voxels} + b · #{pairs of neighbours that are active with one sign}).

As in Lee et al. (2017), neighbours share the evidence of being active, and their effects are never averaged. Their
parcels and logit field give way to a Potts prior, and their zero-mean slab to a ladder of sizes with learned weights.
The redundancy rᵢ discounts the evidence for the noise that neighbours share.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from bayesbold.plugin import Estimate, Fit, Map, Model, NeedsEstimate, Options, Table
from bayesbold.sampler import Domain, Floats, Lattice, Posterior, Sampler
from bayesbold_selection.model import SpikeSlab
from bayesbold_selection.sparse_chain import Evidence, Prior, SparseChain, evidence_of

COMPONENTS = 8
STEP = 1.7
"""From one size to the next."""
SPREAD = 0.25
"""A component's sd over its centre. Neighbouring components overlap, and none reaches the other sign."""


class SparseOptions(Options):
    """The keys under `models.sparse`."""

    sparsity: float = Field(-4.2, ge=-12, le=0, description="a: a sign's log odds with no active neighbour.")
    coupling: float = Field(1.25, ge=0, le=3, description="b: what each neighbour of that sign adds to them.")
    smallest_size: float = Field(2.0, gt=0, description="The slab's first size, in median standard errors.")
    concentration: float = Field(1.0, gt=0, description="Of the Dirichlet prior on the sizes' weights.")


def prior_of(lattice: Domain, variance: Floats, options: SparseOptions) -> Prior:
    """Sizes are multiples of the median standard error, so the units of the data do not matter."""
    centres = options.smallest_size * np.sqrt(np.median(variance)) * STEP ** np.arange(COMPONENTS)
    # In one slice, four neighbours must do what six do.
    is_one_slice = isinstance(lattice, Lattice) and min(lattice.mask.shape) == 1
    coupling = options.coupling * (1.5 if is_one_slice else 1)
    concentration = np.full(COMPONENTS, options.concentration)
    return Prior(options.sparsity, coupling, centres, (SPREAD * centres) ** 2, concentration)


class Sparse(Model[Estimate, SparseOptions]):
    """`--model sparse`."""

    name = "sparse"
    summary = "A whole-brain spike and slab: neighbours share the evidence, and effects are not blurred"
    citation = SpikeSlab.citation
    options = SparseOptions
    can_resume = True
    domains = ("grid", "mesh")

    def needs(self, options: SparseOptions) -> NeedsEstimate:
        return NeedsEstimate()

    def fit(self, data: Estimate, options: SparseOptions, sampler: Sampler) -> Fit:
        variance = data.variance
        prior = prior_of(data.lattice, variance, options)
        if data.redundancy is not None:
            variance = variance * data.redundancy
        evidence = evidence_of(data.effect, variance, prior)
        posterior = sampler.run(
            partial(SparseChain, data.lattice, evidence, prior), warmup=100, max_draws=4096
        )
        sign_probabilities = posterior.maps["signs"].mean.clip(0, 1)
        positive, negative = sign_probabilities
        if data.redundancy is not None:
            # The slab's few sizes pull effects together more firmly than real ones deserve. No effect is averaged
            # here, so an active voxel's is no surer than its own estimate.
            least_variance = (positive + negative) * data.variance
            posterior = replace(posterior, variance=np.maximum(posterior.variance, least_variance))
        return Fit(
            posterior,
            maps=[
                Map("positive", positive, "Posterior probability that the voxel has a positive effect."),
                Map("negative", negative, "Posterior probability that the voxel has a negative effect."),
            ],
            tables=[_sizes(prior, evidence, posterior)],
            activation_probability=np.maximum(positive, negative),
            sign_probabilities=sign_probabilities,
        )


def _sizes(prior: Prior, evidence: Evidence, posterior: Posterior) -> Table:
    """The shares among the voxels that are likely to be active.

    The weights themselves would not do. Each draw also takes a few scattered voxels of noise for faintly active,
    and the Dirichlet prior keeps some weight on sizes that no voxel has.
    """
    probabilities = posterior.maps["signs"].mean
    sides, voxels = np.nonzero(probabilities > 0.5)
    shares = probabilities[sides, voxels] / probabilities[sides, voxels].sum()
    memberships = evidence.slab[sides, :, voxels] * posterior.maps["weights"].mean
    memberships /= memberships.sum(axis=1, keepdims=True)
    columns = {
        "size": prior.centres,
        "weight": shares @ memberships,
        "weight_sd": np.sqrt(shares**2 @ (memberships * (1 - memberships))),
    }
    description = "The sizes of effects, in the effect's units, and the share of active voxels that has each."
    return Table("sizes", description, {name: values.tolist() for name, values in columns.items()})
