"""The classical fit: generalised least squares, with each voxel's own AR(p) noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.domain import Domain
from bayesbold.first_level.autoregression import autocorrelations, estimate_coefficients
from bayesbold.plugin.prewhitening import RunModel, normal_equations


@dataclass(frozen=True)
class RunFit:
    """One run's prewhitened least squares."""

    model: RunModel
    autoregression: Floats
    effects: Floats
    """(contrasts, voxels)."""
    unscaled_variances: Floats
    residual_squares: Floats
    degrees_of_freedom: int
    coefficients: Float32s
    """(columns, voxels)."""

    @property
    def temporal_snr(self) -> float:
        """The median voxel's, for a signal in percent."""
        return float(100 / np.median(np.sqrt(self.residual_squares / self.degrees_of_freedom)))

    def residuals(self, design: int, voxels: Ints) -> Float32s:
        """Not whitened, for voxels that share a design."""
        fitted = self.model.designs[design].astype(np.float32) @ self.coefficients[:, voxels]
        return np.asarray(self.model.signal.take(voxels, axis=1) - fitted, np.float32)


def fit_run(lattice: Domain, model: RunModel, contrasts: Floats, noise: int | Floats) -> RunFit:
    """`contrasts` is (contrasts, columns). `noise` is the order of the autoregression, or its coefficients."""
    _, volumes, columns = model.designs.shape
    autoregression = noise if isinstance(noise, np.ndarray) else _fit_noise(lattice, model, noise)
    effects, unscaled = np.empty((2, len(contrasts), lattice.size))
    squares = np.empty(lattice.size)
    coefficients = np.empty((columns, lattice.size), np.float32)
    for voxels, triangle, gram, projected, total in normal_equations(model, autoregression, exact=True):
        to_columns = np.linalg.inv(triangle)
        directions = contrasts @ to_columns
        # One solve gives the coefficients, and the variance of each contrast.
        sides = np.empty((len(voxels), columns, 1 + len(contrasts)))
        sides[:, :, 0] = projected.T
        sides[:, :, 1:] = directions.T
        solved = np.linalg.solve(gram, sides)
        fitted = solved[:, :, 0].T
        effects[:, voxels] = directions @ fitted
        coefficients[:, voxels] = to_columns @ fitted
        unscaled[:, voxels] = np.einsum("ck,vkc->cv", directions, solved[:, :, 1:])
        squares[voxels] = np.maximum(total - (projected * fitted).sum(axis=0), 1e-12 * total)
    return RunFit(model, autoregression, effects, unscaled, squares, volumes - columns, coefficients)


def _fit_noise(lattice: Domain, model: RunModel, order: int) -> Floats:
    observed = np.empty((order, lattice.size))

    def prepare(number: int, _: Ints) -> Callable[[Ints], Floats]:
        basis = np.linalg.qr(model.designs[number])[0].astype(np.float32)

        def correlations(voxels: Ints) -> Floats:
            signal = model.signal.take(voxels, axis=1)
            return autocorrelations(signal - basis @ (basis.T @ signal), order)

        return correlations

    for voxels, found in model.map_blocks(prepare):
        observed[:, voxels] = found
    commonest = model.designs[np.bincount(model.design_of_voxel).argmax()]
    return estimate_coefficients(lattice, observed, np.linalg.qr(commonest)[0])
