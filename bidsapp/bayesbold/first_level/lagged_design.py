"""A run's design with the contrast's regressor at each plausible lag, whitened by the run's mean noise model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from bayesbold.arrays import Floats
from bayesbold.design.responses import Responses
from bayesbold.first_level.autoregression import whitening_matrix
from bayesbold.first_level.fixed_effects import RunContrast
from bayesbold.first_level.runs import FittedRun

LAGS = np.arange(-4, 8.25, 0.5)
"""Seconds after the design's HRF at which a response is plausible."""
SPANNED_SHARE = 0.99
"""Of each lag's regressor, the share of its squared length that is kept out of the residuals."""
MIMICKED_SHARE = 0.5
"""If a shift of the other conditions explains this share of the contrast's regressor, it is modelled."""


@dataclass(frozen=True)
class LaggedDesign:
    """A run's design, split into the contrast's own regressor, which is read at each lag, and all the rest."""

    contrast: Responses
    others: Responses
    """The conditions' other combinations. They stay at one lag."""
    others_lag: float
    frame_times: Floats
    nuisance: Floats
    has_derivatives: bool
    whitening: Any

    def nuisance_basis(self, slice_shift: float) -> Floats:
        """(time, columns), whitened and orthonormal."""
        times = self.frame_times + slice_shift - self.others_lag
        columns = [self.nuisance, self.others.at(times)]
        if self.has_derivatives:
            columns.append(self.others.slopes_at(times))
        basis: Floats = np.linalg.qr(self.whitening @ np.hstack(columns))[0]
        return basis

    def regressors(self, slice_shift: float, nuisance_basis: Floats) -> Floats:
        """(time, lags), whitened and orthogonal to the nuisance."""
        times = self.frame_times[:, None] + slice_shift - LAGS
        return orthogonal_to(nuisance_basis, self.whitening @ self.contrast.at(times)[..., 0])


def split_responses(contrast: RunContrast, responses: Responses) -> tuple[Responses, Responses]:
    """The response whose coefficient is the contrast, and those that span the rest of the conditions."""
    weights = contrast.vector[None, : len(responses)]
    return responses.mixed(weights / np.sum(weights**2)), responses.mixed(linalg.null_space(weights).T)


def lagged_design(
    run: FittedRun, contrast: RunContrast, others_lag: float, learns_latency: bool
) -> LaggedDesign:
    """The other conditions get their time derivatives if the user asks, or if they could mimic the contrast."""
    design = LaggedDesign(
        *split_responses(contrast, run.responses),
        others_lag,
        run.design.frame_times,
        run.design.nuisance,
        run.design.has_derivatives,
        whitening_matrix(run.fit.autoregression.mean(axis=1), len(run.design.frame_times)),
    )
    if not learns_latency or design.has_derivatives or not len(design.others):
        return design
    flexible = replace(design, has_derivatives=True)
    powers = [
        np.sum(option.regressors(0.0, option.nuisance_basis(0.0))[:, LAGS == 0] ** 2)
        for option in (design, flexible)
    ]
    # Many derivatives explain a share by their number alone.
    freedom = run.design.degrees_of_freedom
    is_affordable = len(design.others) <= freedom / 10
    return flexible if is_affordable and powers[1] < (1 - MIMICKED_SHARE) * powers[0] else design


def freedom_beside_lags(run: FittedRun, contrast: RunContrast) -> int:
    """The degrees of freedom that a run keeps if all lags are taken out of its residuals."""
    design = lagged_design(run, contrast, 0.0, learns_latency=True)
    nuisance = design.nuisance_basis(0.0)
    volumes, columns = nuisance.shape
    return int(volumes - columns) - span_size_of(unit_length(design.regressors(0.0, nuisance)))


def orthogonal_to(basis: Floats, courses: Floats) -> Floats:
    """What an orthonormal basis leaves of (time, courses)."""
    rest: Floats = courses - basis @ (basis.T @ courses)
    return rest


def unit_length(courses: Floats) -> Floats:
    """Scale each of (time, courses)."""
    scaled: Floats = courses / np.maximum(np.linalg.norm(courses, axis=0), 1e-15)
    return scaled


def span_size_of(regressors: Floats) -> int:
    """How many directions hold `SPANNED_SHARE` of every regressor."""
    _, strengths, mixing = np.linalg.svd(regressors, full_matrices=False)
    shares = np.cumsum((strengths[:, None] * mixing) ** 2, axis=0)
    return 1 + int(np.argmax(shares.min(axis=1) >= SPANNED_SHARE))


def span_of(regressors: Floats, size: int) -> Floats:
    """An orthonormal basis that holds the design's own regressor exactly, and the others as well as it can."""
    own = unit_length(regressors[:, LAGS == 0])
    rest = np.linalg.svd(orthogonal_to(own, unit_length(regressors)), full_matrices=False)[0]
    return np.hstack([own, rest[:, : size - 1]])
