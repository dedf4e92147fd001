"""`multiscale`: a scale mixture of Gaussians on the bands of the group's map, with noise learned from the subjects."""

import numpy as np
from pydantic import Field
from scipy import special

from bayesbold.plugin import Cohort, Fit, Map, Model, NeedsCohort, Options, Table
from bayesbold.sampler import Sampler
from bayesbold_cohort.bands import FWHMS_MM, split_into_bands
from bayesbold_cohort.chain import MultiscaleChain, mixture_of
from bayesbold_cohort.estimate import weighted_estimate


class MultiscaleOptions(Options):
    """The keys under `models.multiscale`."""

    # A subject with a large effect also looks noisy, so full weights would bias the effect towards 0.
    weight_power: float = Field(
        0.5,
        ge=0,
        le=1,
        description="A subject weighs as its noise variance to minus this power; 0 weighs all alike.",
    )


class Multiscale(Model[Cohort, MultiscaleOptions]):
    """`--model multiscale`."""

    name = "multiscale"
    summary = "Random effects across subjects, weighted by their noise, with a smoothness that is learned at each place"
    citation = (
        "Portilla J, Strela V, Wainwright MJ, Simoncelli EP (2003). Image denoising using scale mixtures of Gaussians "
        "in the wavelet domain. IEEE Transactions on Image Processing 12, 1338–1351."
    )
    options = MultiscaleOptions
    can_resume = True
    domains = ("grid", "mesh")

    def needs(self, options: MultiscaleOptions) -> NeedsCohort:
        return NeedsCohort()

    def fit(self, data: Cohort, options: MultiscaleOptions, sampler: Sampler) -> Fit:
        sampler.report(0, 2, "weighing the subjects")
        estimate = weighted_estimate(data, options.weight_power)
        sampler.report(1, 2, "learning the noise's smoothness")
        bands = split_into_bands(data.lattice, estimate)
        mixture = mixture_of(bands)
        scales, neighbours = estimate.scales, bands.neighbours
        del estimate, bands  # the chains need the room of their maps
        posterior = sampler.run(lambda stream: MultiscaleChain(mixture, stream), warmup=0)

        weights = scales**-options.weight_power
        subjects = Table(
            "weights",
            "Each map's noise variance over the median map's, and its share of the weight, in the design's order.",
            {
                "map": list(range(1, len(weights) + 1)),
                "relative_variance": scales.tolist(),
                "weight": (weights / weights.sum()).tolist(),
            },
        )
        kept = f"The share of the detail finer than {FWHMS_MM[1]:g} mm that the posterior keeps."
        return Fit(
            posterior,
            maps=[Map("detail", mixture.kept, kept)],
            tables=[subjects],
            details={"IndependentNeighbours": neighbours.round(1).tolist()},
            # A share of the draws could not tell a z of 4 from one of 8.
            sign_probabilities=special.ndtr(np.array([posterior.z, -posterior.z])),
        )
