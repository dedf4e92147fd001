"""The time-varying models with dense float64 algebra, one voxel at a time, and nothing integrated out."""

import numpy as np
from scipy import linalg


def noise_precision(coefficients, frames):
    """The inverse of a stationary AR process's covariance, from its impulse response."""
    impulse = np.eye(1, frames + 300)[0]
    for t in range(1, impulse.size):
        impulse[t] = sum(c * impulse[t - 1 - k] for k, c in enumerate(coefficients) if t > k)
    return np.linalg.inv(linalg.toeplitz([impulse[k:] @ impulse[: impulse.size - k] for k in range(frames)]))


class Twin:
    """A voxel's coefficients are (a, b, γ)."""

    def __init__(self, data, options, rng):
        run, self.lattice, self.options, self.rng = data.runs[0], data.lattice, options, rng
        self.frames, size = run.signal.shape
        designs, identity = run.designs[run.design_of_voxel], np.eye(self.frames)
        self.designs = [np.column_stack([identity, np.diag(each[:, 0]), each[:, 1]]) for each in designs]
        self.noise = [noise_precision(each, self.frames) for each in run.autoregression.T]
        self.signal = run.signal.T.astype(float)
        self.grams = [x.T @ r @ x for x, r in zip(self.designs, self.noise, strict=True)]
        self.scores = [x.T @ r @ y for x, r, y in zip(self.designs, self.noise, self.signal, strict=True)]
        self.a, self.b = slice(self.frames), slice(self.frames, -1)
        differences = np.diff(identity, 2, axis=0)
        self.walk = differences.T @ differences
        self.weights = (designs[:, :, 0] ** 2).sum(axis=0) / (designs[:, :, 0] ** 2).sum()
        self.adjacency, self.laplacian = self.lattice.adjacency.toarray(), self.lattice.laplacian().toarray()
        self.values, self.variance = np.zeros((size, 2 * self.frames + 1)), np.ones(size)
        self.squares = np.zeros(size)

    def gaussian(self, i, trend, effect_precision, effect_score):
        """The Cholesky factor of voxel i's conditional precision, and the score solved by it."""
        precision, score = self.grams[i] / self.variance[i], self.scores[i] / self.variance[i]
        precision[self.a, self.a] += trend * self.walk / self.variance[i]
        precision[self.b, self.b] += effect_precision
        score[self.b] += effect_score
        root = np.linalg.cholesky(precision)
        return root, linalg.solve_triangular(root, score, lower=True, check_finite=False)

    def draw_voxel(self, i, root, solved):
        noisy = solved + self.rng.normal(size=solved.size)
        self.values[i] = linalg.solve_triangular(root.T, noisy, check_finite=False)

    def squares_of(self, i, values):
        residual = self.signal[i] - self.designs[i] @ values
        return residual @ self.noise[i] @ residual

    def draw_variance(self, i, walks):
        """`walks` holds the stiffness and values of each walk whose prior scales with σ²."""
        self.squares[i] = self.squares_of(i, self.values[i])
        total = self.squares[i] + sum(stiffness * (np.diff(each, 2) ** 2).sum() for stiffness, each in walks)
        shape = self.options.noise_shape + (self.frames + len(walks) * (self.frames - 2)) / 2
        self.variance[i] = (self.options.noise_rate + total / 2) / self.rng.gamma(shape)

    def draw_precision(self, rank, roughness):
        return self.rng.gamma(self.options.precision_shape + rank / 2) / (
            self.options.precision_rate + roughness / 2
        )

    def deviance(self):
        return (self.frames * np.log(2 * np.pi * self.variance) + self.squares / self.variance).sum()

    def tune(self):
        pass

    def end_warmup(self):
        pass


class WalkTwin(Twin):
    """`dynamic`, or `separable` if its options have a field's prior."""

    def __init__(self, data, options, grid, rng):
        super().__init__(data, options, rng)
        self.grid, self.points, self.precision = grid.T, np.zeros(self.lattice.size, int), 0.0

    def at_point(self, i, point):
        trend, effect = self.grid[point]
        pull = self.precision * self.adjacency[i]
        precision = effect * self.walk / self.variance[i] + pull.sum() * np.outer(self.weights, self.weights)
        score = pull @ self.values[:, self.b] @ self.weights * self.weights
        root, solved = self.gaussian(i, trend, precision, score)
        evidence = (self.frames - 2) / 2 * np.log(trend * effect) - np.log(root.diagonal()).sum()
        return evidence + solved @ solved / 2, point, root, solved

    def sweep(self):
        for i in range(self.lattice.size):
            old, new = self.at_point(i, self.points[i]), self.at_point(i, self.rng.integers(len(self.grid)))
            _, self.points[i], root, solved = new if np.log(self.rng.random()) < new[0] - old[0] else old
            self.draw_voxel(i, root, solved)
            walks = zip(
                self.grid[self.points[i]], (self.values[i, self.a], self.values[i, self.b]), strict=True
            )
            self.draw_variance(i, list(walks))
        if hasattr(self.options, "precision_shape"):
            level = self.values[:, self.b] @ self.weights
            self.precision = self.draw_precision(self.lattice.rank, level @ self.laplacian @ level)


class NonseparableTwin(Twin):
    """(16) and (17) on the whole curve, with no basis."""

    def __init__(self, data, options, trend_stiffness, rng):
        super().__init__(data, options, rng)
        self.trend_stiffness, self.own, self.line_precisions = (
            trend_stiffness,
            np.ones(self.lattice.size),
            [0, 0],
        )
        time = np.arange(self.frames) - self.weights @ np.arange(self.frames)
        line = np.column_stack([np.ones(self.frames), time / np.sqrt(self.weights @ time**2)])
        self.to_line = line.T * self.weights
        # λ is in units of the walk's weighted mean square about its line.
        off_line = np.eye(self.frames) - line @ self.to_line
        self.penalty = self.walk * (
            self.weights @ (off_line @ np.linalg.pinv(self.walk) @ off_line.T).diagonal()
        )

    def sweep(self):
        curves, degree = self.values[:, self.b], self.adjacency.sum(axis=1)
        line_penalty = (self.to_line.T * self.line_precisions) @ self.to_line
        for i in range(self.lattice.size):
            pull = (self.own[i] + self.own) * self.adjacency[i]
            precision = (self.own[i] + pull.sum()) * self.penalty + degree[i] * line_penalty
            score = pull @ curves @ self.penalty + self.adjacency[i] @ curves @ line_penalty
            self.draw_voxel(i, *self.gaussian(i, self.trend_stiffness[i], precision, score))
            self.draw_variance(i, [(self.trend_stiffness[i], self.values[i, self.a])])
        if self.options.smooth_line:
            fields = self.to_line @ curves.T
            self.line_precisions = [
                self.draw_precision(self.lattice.rank, c @ self.laplacian @ c) for c in fields
            ]
        products = curves @ self.penalty @ curves.T
        own = products.diagonal()
        roughness = own + (self.adjacency * (own[:, None] + own - 2 * products)).sum(axis=1)
        if self.options.precision_update == "printed":
            self.own = self.draw_precision((degree + 1) * (self.frames - 2), roughness)
        else:
            self.own[:] = self.draw_precision(self.lattice.size * (self.frames - 2), roughness.sum())
