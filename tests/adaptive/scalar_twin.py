"""The tree sampler for `adaptive` in float64, one voxel and one edge at a time, with no further moves."""

import numba
import numpy as np
from scipy import sparse


@numba.njit
def _update_field(rng, graph, weights, precision, mean, own, field):
    starts, neighbours, edge_numbers = graph
    for i in range(field.size):
        total, pull = own[i], own[i] * mean[i]
        for k in range(starts[i], starts[i + 1]):
            total += precision * weights[edge_numbers[k]]
            pull += precision * weights[edge_numbers[k]] * field[neighbours[k]]
        field[i] = pull / total + rng.standard_normal() / np.sqrt(total)


@numba.njit
def _wilson(rng, graph, weights, is_root):
    starts, neighbours, edge_numbers = graph
    is_joined, exits, in_tree = is_root.copy(), np.zeros(is_root.size, np.int64), np.zeros(weights.size)
    totals = np.zeros(is_root.size)
    for i in range(is_root.size):
        for k in range(starts[i], starts[i + 1]):
            totals[i] += weights[edge_numbers[k]]
    for start in range(is_root.size):
        i = start
        while not is_joined[i]:
            left, k = rng.random() * totals[i], starts[i]
            while k < starts[i + 1] - 1 and left > weights[edge_numbers[k]]:
                left, k = left - weights[edge_numbers[k]], k + 1
            exits[i], i = k, neighbours[k]
        i = start
        while not is_joined[i]:
            is_joined[i], in_tree[edge_numbers[exits[i]]] = True, 1.0
            i = neighbours[exits[i]]
    return in_tree


@numba.njit
def _draw_weights(rng, edges, in_tree, nu, precision, effect, auxiliary, weights):
    roughness = 0.0
    for edge in range(weights.size):
        i, j = edges[edge, 0], edges[edge, 1]
        square = (effect[i] - effect[j]) ** 2
        rate = (nu + precision * square + (auxiliary[i] - auxiliary[j]) ** 2) / 2
        weights[edge] = rng.standard_gamma(nu / 2 + in_tree[edge]) / rate
        roughness += weights[edge] * square
    return roughness


class ScalarTwin:
    def __init__(self, data, options, rng):
        self.data, self.options, self.rng = data, options, rng
        lattice, count = data.lattice, len(data.lattice.edges)
        one_way = sparse.csr_array((np.arange(1, count + 1), tuple(lattice.edges.T)), (lattice.size,) * 2)
        numbers = (one_way + one_way.T).tocsr()
        self.graph = (numbers.indptr, numbers.indices, numbers.data - 1)
        self.is_root = np.zeros(lattice.size, bool)
        order = np.argsort(np.linalg.norm(lattice.coordinates - lattice.coordinates.mean(axis=0), axis=1))
        self.is_root[order[np.unique(lattice.components[order], return_index=True)[1]]] = True
        self.effect, self.auxiliary = data.effect.copy(), np.zeros(lattice.size)
        self.weights, self.precision = np.ones(count), 1.0

    def sweep(self):
        data, options, rng, weights = self.data, self.options, self.rng, self.weights
        squares = data.residual_squares + (self.effect - data.effect) ** 2 / data.unscaled_variance
        own = rng.standard_gamma(options.noise_shape + (data.degrees_of_freedom + 1) / 2)
        own /= (options.noise_rate + squares / 2) * data.unscaled_variance
        _update_field(rng, self.graph, weights, self.precision, data.effect, own, self.effect)
        _update_field(rng, self.graph, weights, 1.0, np.zeros(own.size), 1.0 * self.is_root, self.auxiliary)
        in_tree = _wilson(rng, self.graph, weights, self.is_root)
        roughness = _draw_weights(
            rng, data.lattice.edges, in_tree, options.nu, self.precision, self.effect, self.auxiliary, weights
        )
        shape = options.precision_shape + data.lattice.rank / 2
        self.precision = rng.standard_gamma(shape) / (options.precision_rate + roughness / 2)

    def tune(self):
        pass

    def end_warmup(self):
        pass
