"""The appendix's Gibbs sampler for one parcel: float64, a voxel at a time, straight from the time series.

It shares only the prior's constants with the plugin. γ is drawn given β, and δ is never integrated out.
"""

import numpy as np
from polyagamma import random_polyagamma
from scipy.special import expit


def is_stationary(coefficients):
    """For an order of 1 or 2."""
    first, second = coefficients if len(coefficients) == 2 else (*coefficients, 0)
    return abs(first) < 1 - second and second > -1


def dense_basis(lattice, options):
    adjacency = lattice.adjacency.toarray()
    matrix = lattice.laplacian().toarray() if options.basis == "laplacian" else -adjacency
    return np.linalg.eigh(matrix)[1][:, : int(np.ceil(options.basis_share * lattice.size))]


class TwinRun:
    def __init__(self, run, names):
        is_condition = np.array(run.column_kinds) == "condition"
        self.signal, self.design_of_voxel = run.signal.astype(float), run.design_of_voxel
        self.nuisance = run.designs[..., ~is_condition]
        self.nuisance = self.nuisance / np.sqrt((self.nuisance**2).mean(axis=1, keepdims=True))
        self.stimuli = np.zeros((*run.designs.shape[:2], len(names)))
        for column in np.flatnonzero(is_condition):
            self.stimuli[..., names.index(run.columns[column])] = run.designs[..., column]
        self.order, voxels = run.autoregression.shape
        self.rho, self.variance = np.zeros((self.order, voxels)), np.ones(voxels)
        self.delta = np.zeros((voxels, self.nuisance.shape[2]))
        self.spread, self.omega = np.full(self.order, 0.1), np.ones(self.order)
        self.rho_mean = np.zeros_like(self.rho)

    def lags(self, values):
        return np.array([values[self.order - lag : len(values) - lag] for lag in range(self.order + 1)])

    def whitened(self, voxel):
        """y, Z and X, each filtered and divided by σ."""
        taps = np.append(1, -self.rho[:, voxel]) / np.sqrt(self.variance[voxel])
        design = self.design_of_voxel[voxel]
        parts = (self.signal[:, voxel], self.nuisance[design], self.stimuli[design])
        return [self.lags(part).T.dot(taps).T for part in parts]


class Twin:
    def __init__(self, series, names, options, priors, rng):
        self.rng, self.priors, size = rng, priors, series.lattice.size
        self.runs = [TwinRun(run, names) for run in series.runs]
        self.basis = dense_basis(series.lattice, options)
        self.structure = self.basis.T @ series.lattice.laplacian().toarray() @ self.basis
        self.level = np.zeros_like(self.structure)
        self.level[0, 0] = (options.basis == "laplacian") / size
        self.rank = len(self.level) - (options.basis == "laplacian")
        inclusion = options.prior_inclusion * (
            np.ones(size) if series.prior_map is None else series.prior_map
        )
        self.alpha = np.log(inclusion / (1 - inclusion))
        self.beta, self.gamma = np.zeros((len(names), size)), np.zeros((len(names), size), bool)
        self.phi = np.zeros((len(names), len(self.level)))
        self.kappa, self.slab = np.ones(len(names)), np.full(len(names), 1.0 + priors.least_slab)

    def gaussian(self, precision, linear):
        noise = np.linalg.cholesky(precision) @ self.rng.standard_normal(len(linear))
        return np.linalg.solve(precision, linear + noise)

    def sweep(self):
        spike = self.priors.spike + self.priors.spike_share * self.slab
        for voxel in range(self.beta.shape[1]):
            precision, linear = np.diag(1 / np.where(self.gamma[:, voxel], self.slab, spike)), 0
            for run in self.runs:
                y, z, x = run.whitened(voxel)
                precision, linear = precision + x.T @ x, linear + x.T @ (y - z @ run.delta[voxel])
            self.beta[:, voxel] = self.gaussian(precision, linear)
            for run in self.runs:
                self.draw_noise(run, voxel)
        for condition in range(len(self.beta)):
            self.draw_selection(condition, spike[condition])
        for run in self.runs:
            for lag in range(run.order):
                self.draw_ar_field(run, lag)

    def draw_noise(self, run, voxel):
        priors, beta, design = self.priors, self.beta[:, voxel], run.design_of_voxel[voxel]
        y, z, x = run.whitened(voxel)
        prior = np.eye(z.shape[1]) / priors.nuisance_variance
        run.delta[voxel] = self.gaussian(z.T @ z + prior, z.T @ (y - x @ beta))
        errors = run.lags(
            run.signal[:, voxel] - run.nuisance[design] @ run.delta[voxel] - run.stimuli[design] @ beta
        )
        now, before, variance = errors[0], errors[1:], run.variance[voxel]
        rho = self.gaussian(
            before @ before.T / variance + np.diag(1 / run.spread),
            before @ now / variance + run.rho_mean[:, voxel] / run.spread,
        )
        if is_stationary(rho):
            run.rho[:, voxel] = rho
        squares = ((now - run.rho[:, voxel] @ before) ** 2).sum()
        run.variance[voxel] = (priors.noise_rate + squares / 2) / self.rng.gamma(
            priors.noise_shape + now.size / 2
        )

    def draw_selection(self, j, spike):
        priors, rng, beta, slab = self.priors, self.rng, self.beta[j], self.slab[j]
        logits = self.alpha + self.basis @ self.phi[j]
        log_factor = np.log(spike / slab) / 2 + beta**2 / 2 * (1 / spike - 1 / slab)
        gamma = self.gamma[j] = rng.random(beta.size) < expit(logits + log_factor)
        weights = random_polyagamma(1, logits, random_state=rng)
        prior = self.kappa[j] * self.structure + self.level / priors.intercept_variance
        phi = self.phi[j] = self.gaussian(
            (self.basis.T * weights) @ self.basis + prior, self.basis.T @ (gamma - 0.5 - weights * self.alpha)
        )
        rate = priors.precision_rate + phi @ self.structure @ phi / 2
        self.kappa[j] = rng.gamma(priors.precision_shape + self.rank / 2) / rate
        scaled = beta / np.sqrt(np.where(gamma, 1, priors.spike_share)) if priors.spike_share else beta[gamma]
        slab = (priors.slab_rate + scaled @ scaled / 2) / rng.gamma(priors.slab_shape + scaled.size / 2)
        if slab > priors.least_slab:
            self.slab[j] = slab

    def draw_ar_field(self, run, lag):
        priors, rho = self.priors, run.rho[lag]
        prior = run.omega[lag] * self.structure + self.level / priors.ar_intercept_variance
        used = np.ones(len(prior), bool) if priors.ar_field else self.level.diagonal() > 0
        basis, field = self.basis[:, used], np.zeros(len(prior))
        field[used] = self.gaussian(
            basis.T @ basis / run.spread[lag] + prior[used][:, used], basis.T @ rho / run.spread[lag]
        )
        run.rho_mean[lag] = self.basis @ field
        rate = priors.ar_precision_rate + field @ self.structure @ field / 2
        run.omega[lag] = self.rng.gamma(priors.ar_precision_shape + priors.ar_field * self.rank / 2) / rate
        squares = ((rho - run.rho_mean[lag]) ** 2).sum()
        run.spread[lag] = (priors.ar_spread_rate + squares / 2) / self.rng.gamma(
            priors.ar_spread_shape + rho.size / 2
        )
