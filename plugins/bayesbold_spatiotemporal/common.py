"""What the paper's models share."""

import numpy as np
from pydantic import Field

from bayesbold.plugin import Estimate, Options
from bayesbold.sampler import Float32s, Stream, new_normals

CITATION = (
    "Gössl C, Auer DP, Fahrmeir L (2000). Bayesian spatio-temporal inference in functional magnetic "
    "resonance imaging. Sonderforschungsbereich 386, Paper 192, LMU München."
)


class NoiseOptions(Options):
    """The prior on each voxel's noise variance."""

    noise_shape: float = Field(0.001, gt=0, description="Shape of the noise variance's inverse-gamma prior.")
    noise_rate: float = Field(0.001, gt=0, description="Rate of that prior, in squared percent signal.")


def dispersed_effect(data: Estimate, stream: Stream) -> Float32s:
    """A start about twice as far from the estimate as the posterior can be."""
    noise = new_normals(stream, data.lattice.size)
    return data.lattice.new_field(data.effect + 2 * np.sqrt(data.variance) * noise)
