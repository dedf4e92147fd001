"""The Laplace prior, (4) with Φ(x) = |x|:

p(β | τ) ∝ τ^rank exp(−τ Σ |βᵢ − βⱼ|).

exp(−|x|) is a mixture of exp(−w x²/2) over w, and given x the weight w is inverse Gaussian.
"""

import numpy as np

from bayesbold.sampler import Float32s, Stream, edge_differences, fill_inverse_gaussian, kernel
from bayesbold_adaptive.field import GaussField


class LaplaceField(GaussField):
    """A field under the Laplace prior, as a Gaussian scale mixture."""

    def update_weights(self, data_mean: Float32s, data_precision: Float32s) -> None:
        edge_differences(self.graph, self.values, self.rises)
        draw_weights(
            self.stream, self.edges.ravel(), self.rises.ravel(), self.precision**0.5, self.weights.ravel()
        )


@kernel
def draw_weights(stream: Stream, edges: Float32s, rises: Float32s, tau: float, out: Float32s) -> None:
    """wᵢⱼ is inverse Gaussian with mean 1 / τ|βᵢ − βⱼ| and shape 1."""
    for i in range(out.size):
        out[i] = np.float32(tau) * abs(rises[i])
    fill_inverse_gaussian(stream, out, out)
    for i in range(out.size):
        out[i] *= edges[i]
