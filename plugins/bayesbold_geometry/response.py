"""A response that drifts over the run, section 6.1:   φ = λ + ν,   with ν a random walk (14).

ν is conditioned to leave the contrast's estimate alone, so the surface stays the effect averaged over the
run, and only the residuals speak of ν. In the right basis its coordinates u are independent, both in the
prior, where they are standard normal, and in the data:   residuals[k] ~ N(gain[k]·u[k]·surface, Q⁻¹).
"""

from dataclasses import dataclass

import numpy as np

from bayesbold.plugin import Estimate, Series, regress, split_design, whiten
from bayesbold.sampler import Float32s, Floats, Stream, new_normals
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.noise import Noise


@dataclass(frozen=True)
class Response:
    """The non-stationary response of section 6.1."""

    regressor: Floats
    """λ, (time,)."""
    curves: Floats
    """(time, coordinates): ν is this times u."""
    gains: Floats
    residuals: Float32s
    """(coordinates, voxels), whitened in time and in space."""

    def draw_coordinates(self, stream: Stream, white_surface: Float32s) -> Floats:
        """The full conditional of u, which takes the place of the paper's Kalman smoother."""
        normals = new_normals(stream, self.gains.size)
        precision = 1 + self.gains**2 * float(white_surface @ white_surface)
        return np.asarray(
            (self.gains * (self.residuals @ white_surface) + normals * precision**0.5) / precision
        )

    def regression_image(self, white_estimate: Float32s, coordinates: Floats) -> tuple[Float32s, float]:
        """Equation (6) for this response, whitened, and its precision relative to that for λ."""
        loadings = self.gains * coordinates
        weight = 1 + float(loadings @ loadings)
        image = (white_estimate + loadings.astype(np.float32) @ self.residuals) / weight
        return image.astype(np.float32), weight


def _whiten_alike(values: Floats, data: Series) -> Floats:
    """The noise is separable (section 6.2), so all voxels share their mean autoregression."""
    return whiten(values, data.runs[0].autoregression.mean(axis=1, keepdims=True))


def estimate_of(data: Series) -> Estimate:
    """The classical fit with a constant response."""
    run = data.runs[0]
    design = split_design(run)
    fit = regress(run, design.regressor[..., None], design.others)
    residuals = _whiten_alike(run.signal, data).astype(np.float32)
    for number in np.unique(run.design_of_voxel):
        basis = np.linalg.qr(_whiten_alike(run.designs[number], data))[0]
        members = run.design_of_voxel == number
        residuals[:, members] -= basis @ (basis.T @ residuals[:, members])
    return Estimate(
        data.lattice,
        fit.estimate[0],
        1 / fit.information[0, 0],
        fit.residual_squares,
        np.full(data.lattice.size, float(fit.degrees_of_freedom)),
        residuals=residuals,
        prior_map=data.prior_map,
    )


def make_response(data: Series, estimate: Estimate, grid: Grid, noise: Noise, drift: float) -> Response:
    """From the run's time series."""
    run = data.runs[0]
    design, typical = split_design(run), np.bincount(run.design_of_voxel).argmax()
    regressor, frames = design.regressor[typical], len(run.signal)
    columns = np.column_stack([design.others[typical], regressor])
    basis, triangle = np.linalg.qr(_whiten_alike(columns, data))
    walk = drift * np.sqrt(run.frame_times[1] - run.frame_times[0]) * np.tri(frames)
    # The data say nothing of ν's level, which the design's constant absorbs.
    walk -= walk.mean(axis=0)
    walk = walk @ np.linalg.svd(basis[:, -1:].T @ _whiten_alike(walk, data))[2][1:].T
    white = _whiten_alike(walk, data)
    left, gains, right = np.linalg.svd(white - basis @ (basis.T @ white), full_matrices=False)
    # This brings a residual's variance to that of an estimate, τ² included.
    scale = np.sqrt(np.median(1 / (1 - noise.misfit_share))) / abs(triangle[-1, -1])
    assert estimate.residuals is not None
    residuals = noise.whiten(grid, (scale * left.T).astype(np.float32) @ estimate.residuals)
    return Response(regressor, walk @ right.T, scale * gains, residuals.astype(np.float32))
