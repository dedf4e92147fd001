"""The models in float64, straight from the thesis, for 40 independent chains at once.

`effects` is (chains, voxels, maps). Every other parameter is an entry of `state`, (chains, elements).
"""

import numpy as np
from scipy import special, stats

from tests.support.proofs import BATCHES as CHAINS

FIXABLE = {
    "log_noise": "noise_variance",
    "log_scale_roughness": "scale_roughness",
    "correlation_roughness": "correlation_roughness",
}


def inverse_and_determinant(matrices):
    """numpy's own is slow for many matrices of one or two rows."""
    if matrices.shape[-1] == 1:
        return 1 / matrices, matrices[..., 0, 0]
    determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant[..., None, None], determinant


def times(matrices, vectors):
    return np.einsum("...kl,...l->...k", matrices, vectors)


def compound(variance, correlation):
    return variance[..., None, None] * (np.eye(2) + correlation[..., None, None] * (1 - np.eye(2)))


def draw_gaussian(rng, precision, pull):
    covariance = np.linalg.inv(precision)
    return times(covariance, pull) + times(np.linalg.cholesky(covariance), rng.normal(size=pull.shape))


class Twin:
    """Gibbs steps for μ from its printed conditionals; a random walk on each other parameter in turn."""

    fields = scalars = ()

    def __init__(self, data, options, rng):
        self.lattice, self.options, self.rng = data.lattice, options, rng
        self.data = data.values.T.astype(float)
        self.adjacency = data.lattice.adjacency.toarray()
        self.degree = self.adjacency.sum(axis=1)
        self.effects = np.tile(self.data, (CHAINS, 1, 1))
        self.state = {name: np.zeros((CHAINS, self.lattice.size)) for name in self.fields}
        self.state |= {name: np.zeros((CHAINS, 1)) for name in self.scalars}
        self.fixed = {}
        for name, key in FIXABLE.items():
            if value := getattr(options, key, None):
                self.fixed[name] = np.log(value) * np.ones_like(self.state.pop(name))
        if "log_noise" in self.fixed:
            self.state.pop("log_noise_roughness", None)

    def value(self, name):
        return (self.state | self.fixed)[name]

    def sweep(self):
        self.update_effects()
        self.update_scales()

    def neighbour_means(self):
        return self.adjacency @ self.effects / self.degree[:, None]

    def noise(self):
        return np.exp(self.value("log_noise"))

    def update_effects(self):
        noise = self.noise() * np.ones(self.lattice.size)
        for i in range(self.lattice.size):
            mean, precision = (each[:, i] for each in self.conditionals())
            total = precision + np.eye(self.data.shape[1]) / noise[:, i, None, None]
            pull = times(precision, mean) + self.data[i] / noise[:, i, None]
            self.effects[:, i] = draw_gaussian(self.rng, total, pull)

    def update_scales(self):
        density = self.log_density()
        for name, values in self.state.items():
            for i in range(values.shape[1]):
                old = values[:, i].copy()
                values[:, i] += {"logit_weight": 2.5, "correlation": 0.6}.get(name, 1) * self.rng.normal(
                    size=CHAINS
                )
                with np.errstate(invalid="ignore"):
                    new_density = self.log_density()
                moves = np.log(self.rng.random(CHAINS)) < new_density - density
                values[:, i], density = (
                    np.where(moves, values[:, i], old),
                    np.where(moves, new_density, density),
                )

    def log_effect_prior(self):
        """The pseudo-likelihood."""
        mean, precision = self.conditionals()
        away = self.effects - mean
        squares = (away * times(precision, away)).sum(axis=-1)
        return (np.log(inverse_and_determinant(precision)[1]) - squares).sum(axis=1) / 2

    def log_density(self):
        noise = self.noise()[..., None]
        likelihood = -(np.log(noise) + (self.data - self.effects) ** 2 / noise).sum(axis=(1, 2)) / 2
        return likelihood + self.log_effect_prior() + self.log_prior()

    def inverse_gamma(self, name, share=1.0):
        logs, options = self.value(name), self.options
        return -(share * (options.variance_shape * logs + options.variance_rate * np.exp(-logs))).sum(axis=1)

    def roughness(self, values):
        first, second = self.lattice.edges.T
        return ((values[:, first] - values[:, second]) ** 2).sum(axis=1)

    def car(self, name):
        log_variance = self.value(f"{name}_roughness")[:, 0]
        field = (
            -(self.lattice.rank * log_variance + self.roughness(self.state[name]) / np.exp(log_variance)) / 2
        )
        return field + self.inverse_gamma(f"{name}_roughness")

    def log_variance_field(self, name):
        share = 1 / np.bincount(self.lattice.components)[self.lattice.components]
        return self.car(name) + self.inverse_gamma(name, share)

    def correlations(self):
        return (
            np.tanh(self.state["correlation"])
            if self.options.correlation_roughness
            else self.state["correlation"]
        )

    def correlation_field(self):
        if not self.options.correlation_roughness:
            return np.where((np.abs(self.correlations()) < 1).all(axis=1), self.car("correlation"), -np.inf)
        share = 1 / np.bincount(self.lattice.components)[self.lattice.components]
        return self.car("correlation") + np.log(1 - self.correlations() ** 2) @ share

    def weight_prior(self):
        """With the Jacobian of the logit."""
        weights, options = special.expit(self.state["logit_weight"]), self.options
        beta = (options.alpha * np.log(weights) + options.beta * np.log1p(-weights)).sum(axis=1)
        return beta - (self.roughness(weights) / options.weight_sd**2 / 2 if options.weight_sd else 0)


class CwasTwin(Twin):
    fields, scalars = ("log_noise", "logit_weight"), ("log_noise_roughness",)

    def conditionals(self):
        return self.neighbour_means(), 1 / (np.exp(self.state["logit_weight"]) * self.noise())[
            ..., None, None
        ]

    def log_prior(self):
        return self.log_variance_field("log_noise") + self.weight_prior()


class Samcar2Twin(Twin):
    fields = ("log_scale", "logit_weight", "correlation")
    scalars = ("log_scale_roughness", "correlation_roughness")

    def noise(self):
        return np.exp(self.state["log_scale"] - self.options.free_noise * self.state["logit_weight"])

    def conditionals(self):
        covariance = compound(self.noise() * np.exp(self.state["logit_weight"]), self.correlations())
        return self.neighbour_means(), inverse_and_determinant(covariance)[0]

    def log_prior(self):
        return self.log_variance_field("log_scale") + self.weight_prior() + self.correlation_field()


class EdgeTwin(Twin):
    def log_effect_prior(self):
        """Equation (3.11), with the dense determinant of Q less one voxel of each component."""
        if getattr(self.options, "pseudo_likelihood", True):
            return super().log_effect_prior()
        first, second = self.lattice.edges.T
        ties = inverse_and_determinant(self.edge_covariances(first, second))[0]
        steps, eye = self.effects[:, first] - self.effects[:, second], np.eye(self.lattice.size)
        roots = np.unique(self.lattice.components, return_index=True)[1]
        incidence = np.kron(np.delete(eye[first] - eye[second], roots, axis=1), np.eye(ties.shape[-1]))
        weighted = ties @ incidence.reshape(len(first), ties.shape[-1], -1)
        matrix = incidence.T @ weighted.reshape(CHAINS, *incidence.shape)
        return (np.linalg.slogdet(matrix)[1] - (steps * times(ties, steps)).sum(axis=(1, 2))) / 2

    def conditionals(self):
        """Equation (3.10), of which (2.7) and (2.8) are cases."""
        voxel, neighbour = np.nonzero(self.adjacency)
        starts = np.searchsorted(voxel, np.arange(self.lattice.size))
        ties = inverse_and_determinant(self.edge_covariances(voxel, neighbour))[0]
        precision = np.add.reduceat(ties, starts, axis=1)
        pull = np.add.reduceat(times(ties, self.effects[:, neighbour]), starts, axis=1)
        return times(inverse_and_determinant(precision)[0], pull), precision


class BrewerNolanTwin(EdgeTwin):
    fields, scalars = ("log_scale",), ("log_noise",)
    rates = None

    def edge_covariances(self, voxel, neighbour):
        variances = np.exp(self.state["log_scale"])
        return (variances[:, voxel] + variances[:, neighbour])[..., None, None]

    def log_prior(self):
        logs = self.state["log_scale"]
        return self.inverse_gamma("log_noise") - (2 * logs + self.rates * np.exp(-logs)).sum(axis=1)


class ReichHodgesTwin(EdgeTwin):
    fields, scalars = ("log_scale", "log_noise"), ("log_scale_roughness", "log_noise_roughness")

    def edge_covariances(self, voxel, neighbour):
        sds = np.exp(self.state["log_scale"] / 2)
        return (sds[:, voxel] * sds[:, neighbour])[..., None, None]

    def log_prior(self):
        noise = 0 if "log_noise" in self.fixed else self.log_variance_field("log_noise")
        return self.log_variance_field("log_scale") + noise


class Samcar3Twin(EdgeTwin):
    fields = ("log_scale", "correlation")
    scalars = ("log_noise", "log_scale_roughness", "correlation_roughness")

    def edge_covariances(self, voxel, neighbour):
        sds, correlations = np.exp(self.state["log_scale"] / 2), self.correlations()
        return compound(
            sds[:, voxel] * sds[:, neighbour], correlations[:, voxel] * correlations[:, neighbour]
        )

    def log_prior(self):
        return (
            self.log_variance_field("log_scale") + self.correlation_field() + self.inverse_gamma("log_noise")
        )


class GibbsTwin(Twin):
    """Every conditional has a closed form."""

    scalars = ("log_noise",)

    def draw_variance(self, count, squares):
        gammas = self.rng.gamma(self.options.variance_shape + count / 2, size=CHAINS)
        return (self.options.variance_rate + squares / 2) / gammas

    def update_noise(self, errors):
        errors = errors.reshape(CHAINS, -1)
        if "log_noise" in self.state:
            self.state["log_noise"][:, 0] = np.log(
                self.draw_variance(errors.shape[1], (errors**2).sum(axis=1))
            )

    def draw_precisions(self, scatter, dof):
        """The inverses of IW(I + scatter, dof)."""
        eye = np.eye(scatter.shape[-1])
        root = np.linalg.cholesky(np.linalg.inv(eye + scatter))
        return root @ stats.wishart.rvs(dof, eye, scatter.shape[:-2], self.rng) @ root.swapaxes(-1, -2)


class Samcar1Twin(GibbsTwin):
    def conditionals(self):
        return self.neighbour_means(), self.precisions

    def update_scales(self):
        away = self.effects - self.neighbour_means()
        self.precisions = self.draw_precisions(away[..., None] * away[..., None, :], away.shape[-1] + 1)
        self.update_noise(self.data - self.effects)


class McarTwin(GibbsTwin):
    def conditionals(self):
        return self.neighbour_means(), self.degree[:, None, None] * self.precision[:, None]

    def update_scales(self):
        first, second = self.lattice.edges.T
        steps = self.effects[:, first] - self.effects[:, second]
        self.precision = self.draw_precisions(
            steps.swapaxes(1, 2) @ steps, steps.shape[-1] + self.lattice.rank
        )
        self.update_noise(self.data - self.effects)


class RegressionTwin(GibbsTwin):
    """Yₖ = intercept + field·X + noise, by the steps of 4.6. `mixed` has X = 1 and no intercept."""

    def __init__(self, data, options, rng, *, is_svc):
        super().__init__(data, options, rng)
        self.is_svc = is_svc
        self.x, self.y = (self.data[:, 1], self.data[:, :1]) if is_svc else (1 + 0 * self.degree, self.data)
        self.field, self.intercept = rng.normal(size=(CHAINS, self.lattice.size)), np.zeros(CHAINS)

    def update_effects(self):
        noise, count = self.noise()[:, 0], self.y.shape[1]
        for i, x in enumerate(self.x):
            variance = 1 / (self.degree[i] / self.variance + count * x**2 / noise)
            pull = self.field @ self.adjacency[i] / self.variance
            pull += x * (self.y[i].sum() - count * self.intercept) / noise
            self.field[:, i] = self.rng.normal(variance * pull, np.sqrt(variance))
        if self.is_svc and self.options.intercept:
            left = self.y[:, 0] - self.field * self.x
            self.intercept = self.rng.normal(left.mean(axis=1), np.sqrt(noise / self.lattice.size))

    def update_scales(self):
        self.variance = self.draw_variance(self.lattice.rank, self.roughness(self.field))
        self.update_noise(self.y - (self.intercept[:, None] + self.field * self.x)[..., None])


def record_twin(step, statistics, draws, warmup):
    """Draws chain after chain, so that each batch of `mean_and_error` is an independent chain."""
    stored = []
    for _ in range(warmup + draws):
        step()
        stored.append(np.column_stack([np.reshape(each, (CHAINS, -1)) for each in statistics()]))
    return np.concatenate(np.swapaxes(stored[warmup:], 0, 1))
