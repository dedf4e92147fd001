"""`spatial` in float64, one voxel at a time, straight from the paper's appendix."""

import numba
import numpy as np


@numba.njit
def _sweep(rng, starts, neighbours, rank, data, priors, effect, precision):
    estimate, unscaled, squares, dof = data
    noise_shape, noise_rate, precision_shape, precision_rate = priors
    for i in range(effect.size):
        total_squares = squares[i] + (effect[i] - estimate[i]) ** 2 / unscaled[i]
        noise_variance = (noise_rate + total_squares / 2) / rng.standard_gamma(noise_shape + (dof[i] + 1) / 2)
        neighbour_sum = 0.0
        for k in range(starts[i], starts[i + 1]):
            neighbour_sum += effect[neighbours[k]]
        weight = 1 / (noise_variance * unscaled[i])
        total = weight + precision * (starts[i + 1] - starts[i])
        mean = (weight * estimate[i] + precision * neighbour_sum) / total
        effect[i] = mean + rng.standard_normal() / np.sqrt(total)
    roughness = 0.0
    for i in range(effect.size):
        for k in range(starts[i], starts[i + 1]):
            if neighbours[k] > i:
                roughness += (effect[i] - effect[neighbours[k]]) ** 2
    return rng.standard_gamma(precision_shape + rank / 2) / (precision_rate + roughness / 2)


class SpatialTwin:
    def __init__(self, data, options, rng):
        self.rng, self.rank, self.adjacency = rng, data.lattice.rank, data.lattice.adjacency
        self.data = (data.effect, data.unscaled_variance, data.residual_squares, data.degrees_of_freedom)
        self.priors = (
            options.noise_shape,
            options.noise_rate,
            options.precision_shape,
            options.precision_rate,
        )
        self.effect, self.precision = data.effect.copy(), 1.0

    def sweep(self):
        graph = (self.adjacency.indptr, self.adjacency.indices, self.rank)
        self.precision = _sweep(self.rng, *graph, self.data, self.priors, self.effect, self.precision)

    def tune(self):
        pass

    def end_warmup(self):
        pass
