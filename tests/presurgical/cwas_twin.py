"""`cwas` in scalar float64 numba, as section 2.3.1 has it: Gibbs for μ and λ², Metropolis for the rest."""

import numba
import numpy as np


@numba.njit
def _neighbour_mean(starts, neighbours, field, i):
    total = 0.0
    for k in range(starts[i], starts[i + 1]):
        total += field[neighbours[k]]
    return total / (starts[i + 1] - starts[i])


@numba.njit
def _log_density(error, away, log_variance, weight):
    """The voxel's likelihood, its factor of the pseudo-likelihood, and p's Beta(2, 2) prior."""
    variance, ratio = np.exp(log_variance), weight / (1 - weight)
    squares = (error**2 + away**2 / ratio) / variance
    return -log_variance - 0.5 * np.log(ratio) - 0.5 * squares + np.log(weight * (1 - weight))


@numba.njit
def _sweep(rng, starts, neighbours, rank, data, effect, logs, weights, roughness_variance):
    for i in range(data.size):
        mean = weights[i] * data[i] + (1 - weights[i]) * _neighbour_mean(starts, neighbours, effect, i)
        effect[i] = mean + np.sqrt(weights[i] * np.exp(logs[i])) * rng.standard_normal()
    for i in range(data.size):
        error, away = data[i] - effect[i], effect[i] - _neighbour_mean(starts, neighbours, effect, i)
        centre = _neighbour_mean(starts, neighbours, logs, i)
        variance = roughness_variance / (starts[i + 1] - starts[i])
        density = _log_density(error, away, logs[i], weights[i])
        proposal = logs[i] + 2 * np.sqrt(variance) * rng.standard_normal()
        new_density = _log_density(error, away, proposal, weights[i])
        prior = ((logs[i] - centre) ** 2 - (proposal - centre) ** 2) / (2 * variance)
        if np.log(rng.random()) < new_density - density + prior:
            logs[i], density = proposal, new_density
        proposal = rng.random()
        if np.log(rng.random()) < _log_density(error, away, logs[i], proposal) - density:
            weights[i] = proposal
    roughness = 0.0
    for i in range(data.size):
        for k in range(starts[i], starts[i + 1]):
            if neighbours[k] > i:
                roughness += (logs[i] - logs[neighbours[k]]) ** 2
    return (1 + roughness / 2) / rng.standard_gamma(1 + rank / 2)


class ScalarCwas:
    """With the thesis's priors."""

    def __init__(self, data, rng):
        adjacency = data.lattice.adjacency
        self.fixed = (
            rng,
            adjacency.indptr,
            adjacency.indices,
            data.lattice.rank,
            data.values[0].astype(float),
        )
        self.effect, self.weights = data.values[0].astype(float), np.full(data.lattice.size, 0.5)
        self.logs, self.variance = np.log(self.weights), 0.2

    def sweep(self):
        self.variance = _sweep(*self.fixed, self.effect, self.logs, self.weights, self.variance)
