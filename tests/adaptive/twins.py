"""The paper's samplers in float64, straight from its equations, for small lattices.

Each runs many chains side by side, and returns every chain's mean of `statistics`: (chains, statistics).
"""

import numpy as np

CHAINS = 80


def statistics(data, effect, precision, weights=None):
    """Bounded or light-tailed functions of a state; the last axis is the voxels' or the edges'."""
    first, second = data.lattice.edges.T
    parts = [effect, (effect - data.effect) ** 2, np.tanh(abs(effect[..., first] - effect[..., second]))]
    if precision is not None:
        parts.append(np.log(precision)[..., None])
    if weights is not None:
        parts.append(np.sqrt(weights))
    return np.concatenate(parts, axis=-1)


def _data_precision(rng, data, options, effect):
    squares = data.residual_squares + (effect - data.effect) ** 2 / data.unscaled_variance
    shape = options.noise_shape + (data.degrees_of_freedom + 1) / 2
    return rng.gamma(shape, 1 / (options.noise_rate + squares / 2)) / data.unscaled_variance


def determinant_sampler(data, options, rng, sweeps=300, warmup=50):
    """Steps 2 to 4 of section 3, with the appendix's Metropolis-Hastings update of each weight."""
    lattice, nu = data.lattice, options.nu
    identity = np.eye(lattice.size)
    differences = identity[lattice.edges[:, 0]] - identity[lattice.edges[:, 1]]
    # (10), for a graph in pieces: leave out one voxel of each.
    reduced = np.delete(differences, np.unique(lattice.components, return_index=True)[1], axis=1)

    def log_determinant(weights):
        return np.linalg.slogdet(reduced.T * weights[:, None] @ reduced)[1]

    effect = np.tile(data.effect, (CHAINS, 1))
    weights, precision, stored = np.ones((CHAINS, len(differences))), np.ones(CHAINS), []
    for _ in range(warmup + sweeps):
        own = _data_precision(rng, data, options, effect)
        total = (
            differences.T * (precision[:, None] * weights)[:, None] @ differences + own[:, None] * identity
        )
        noise = np.linalg.cholesky(total) @ rng.normal(size=(*effect.shape, 1))
        effect = np.linalg.solve(total, (own * data.effect)[..., None] + noise)[..., 0]
        squares, current = (effect @ differences.T) ** 2, log_determinant(weights)
        for edge in range(len(differences)):
            proposal = weights.copy()
            proposal[:, edge] = rng.gamma(nu / 2, 2 / (nu + precision * squares[:, edge]))
            proposed = log_determinant(proposal)
            accept = np.log(rng.random(CHAINS)) < (proposed - current) / 2
            weights[accept], current[accept] = proposal[accept], proposed[accept]
        rate = options.precision_rate + (weights * squares).sum(axis=1) / 2
        precision = rng.gamma(options.precision_shape + lattice.rank / 2, 1 / rate)
        stored.append(statistics(data, effect, precision, weights))
    return np.mean(stored[warmup:], axis=0)


def metropolis_sampler(data, options, rng, penalty, learns_precision, sweeps=1200, warmup=200):
    """Random-walk steps on (4). `penalty(differences, τ²)` is Φ on each edge."""
    first, second = data.lattice.edges.T

    def log_density(effect, precision, own):
        density = -(own * (effect - data.effect) ** 2).sum(axis=1) / 2
        density -= penalty(effect[:, first] - effect[:, second], precision[:, None]).sum(axis=1)
        if learns_precision:
            density += (options.precision_shape + data.lattice.rank / 2) * np.log(precision)
            density -= options.precision_rate * precision
        return density

    # The last column is log τ².
    state, stored = np.tile([*data.effect, 0.0], (CHAINS, 1)), []
    for _ in range(warmup + sweeps):
        own = _data_precision(rng, data, options, state[:, :-1])
        current = log_density(state[:, :-1], np.exp(state[:, -1]), own)
        for column in range(data.lattice.size + learns_precision):
            proposal = state.copy()
            proposal[:, column] += rng.normal(size=CHAINS)
            proposed = log_density(proposal[:, :-1], np.exp(proposal[:, -1]), own)
            accept = np.log(rng.random(CHAINS)) < proposed - current
            state[accept], current[accept] = proposal[accept], proposed[accept]
        stored.append(statistics(data, state[:, :-1], np.exp(state[:, -1]) if learns_precision else None))
    return np.mean(stored[warmup:], axis=0)
