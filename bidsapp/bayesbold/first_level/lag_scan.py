"""One run's estimate of a contrast at each plausible lag, without the shared noise, and null maps to match.

All voxels are whitened by the run's mean noise model, so that they can share time courses and regressors. That
leaves every estimate unbiased, and each voxel's variance still follows its own autocorrelation.

The residuals are orthogonal to the contrast's regressor at every lag. So a late response neither widens a standard
error nor enters the null maps, and one set of null maps serves whichever lag is chosen.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.design.responses import Responses
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion
from bayesbold.first_level.autoregression import autocorrelations, whitening_matrix
from bayesbold.first_level.fixed_effects import CONFIDENCE, RunContrast
from bayesbold.first_level.runs import FittedRun, slice_shifts
from bayesbold.first_level.shared_noise import SharedNoise, component_count

LAGS = np.arange(-4, 8.25, 0.5)
"""Seconds after the design's HRF at which a response is plausible."""
SPANNED_SHARE = 0.99
"""Of each lag's regressor, the share of its squared length that is kept out of the residuals."""
RESIDUAL_MAPS = 128
_NOISE_FWHM_MM = 8.0
_MAPS_PER_TASK = 32


@dataclass(frozen=True)
class RunScan:
    """A contrast in one run, in percent signal change."""

    effects: Float32s
    """(voxels, lags)."""
    variances: Float32s
    """(voxels, lags)."""
    uncleaned_effects: Float32s
    """(voxels, lags), with the shared noise still in them."""
    null_t: Float32s
    """(voxels, surrogates)."""
    residual_t: Float32s
    """(voxels, maps): some of the residuals, scaled so that each voxel's squares sum to 1."""
    overlaps: Floats
    """(lags, surrogates), the correlations of the regressors."""
    lag_overlaps: Floats
    """(lags, lags), likewise."""
    bound: Floats
    """(voxels,), the largest effect that the run allows at any lag."""
    freedom: int
    components: int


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
        return _without(nuisance_basis, self.whitening @ self.contrast.at(times)[..., 0])


def split_responses(contrast: RunContrast, responses: Responses) -> tuple[Responses, Responses]:
    """The response whose coefficient is the contrast, and those that span the rest of the conditions."""
    weights = contrast.vector[None, : len(responses)]
    return responses.mixed(weights / np.sum(weights**2)), responses.mixed(linalg.null_space(weights).T)


def _lagged_design(run: FittedRun, contrast: RunContrast, others_lag: float) -> LaggedDesign:
    return LaggedDesign(
        *split_responses(contrast, run.responses),
        others_lag,
        run.design.frame_times,
        run.design.nuisance,
        run.design.has_derivatives,
        whitening_matrix(run.fit.autoregression.mean(axis=1), len(run.design.frame_times)),
    )


def freedom_beside_lags(run: FittedRun, contrast: RunContrast) -> int:
    """The degrees of freedom that a run keeps if all lags are taken out of its residuals."""
    design = _lagged_design(run, contrast, 0.0)
    nuisance = design.nuisance_basis(0.0)
    volumes, columns = nuisance.shape
    return int(volumes - columns) - _span_size(_unit(design.regressors(0.0, nuisance)))


def scan_run(
    domain: Domain,
    run: FittedRun,
    contrast: RunContrast,
    others_lag: float,
    surrogates: Floats,
    spans_lags: bool,
    protected: Floats | None = None,
) -> RunScan:
    """Estimate a contrast at each of `LAGS`. With `spans_lags` false, only the lag 0 may be used.

    `protected` holds the signs of the areas whose response the shared noise must not take.
    """
    design = _lagged_design(run, contrast, others_lag)
    nuisance = design.nuisance_basis(0.0)
    regressors = _unit(design.regressors(0.0, nuisance))
    span_size = _span_size(regressors) if spans_lags else 1
    span = _span(regressors, span_size)
    freedom = len(nuisance) - nuisance.shape[1] - span_size
    residuals, scores, units = _project(run, design, span_size)

    surrogates = _unit(_without(nuisance, design.whitening @ surrogates))
    overlaps = regressors.T @ surrogates
    surrogates = _unit(_without(span, surrogates))

    removes_noise = run.plan.design.shared_noise and not run.plan.design.hrf_pilot
    count = component_count(freedom, domain.size) if removes_noise else 0
    with ThreadPoolExecutor(run.fit.model.threads) as pool:
        learning = pool.submit(SharedNoise, domain, residuals, freedom, count, protected)
        colouring = pool.submit(
            _colour, domain, residuals, regressors[:, LAGS == 0], len(run.fit.autoregression)
        )
        null_scores = pool.submit(np.matmul, residuals.T, surrogates.astype(np.float32)).result()
        shared = learning.result()
        colour = colouring.result()
        cleaning = pool.submit(shared.clean, scores)
        # The bound needs the null scores as they are now, before they are cleaned in place.
        bound = pool.submit(_bound, scores, units, null_scores, contrast.variance, freedom).result()

        def to_null_t(start: int) -> None:
            part = slice(start, start + _MAPS_PER_TASK)
            null = shared.clean(np.ascontiguousarray(null_scores[:, part]), surrogates[:, part])
            null_scores[:, part] = null.scores / np.sqrt(null.variances * colour)

        list(pool.map(to_null_t, range(0, surrogates.shape[1], _MAPS_PER_TASK)))
        real = cleaning.result()

    remaining = shared.remaining_variance(null_scores)
    null_scores /= np.sqrt(remaining)
    return RunScan(
        effects=real.scores * units,
        variances=real.variances * (colour * remaining) * units**2,
        uncleaned_effects=scores * units,
        null_t=null_scores,
        residual_t=_unit(residuals[:: -(-len(residuals) // RESIDUAL_MAPS)]).T,
        overlaps=overlaps,
        lag_overlaps=regressors.T @ regressors,
        bound=bound,
        freedom=freedom,
        components=count,
    )


def _without(basis: Floats, courses: Floats) -> Floats:
    rest: Floats = courses - basis @ (basis.T @ courses)
    return rest


def _unit(courses: Floats) -> Floats:
    scaled: Floats = courses / np.maximum(np.linalg.norm(courses, axis=0), 1e-15)
    return scaled


def _span_size(regressors: Floats) -> int:
    """How many directions hold `SPANNED_SHARE` of every regressor."""
    _, strengths, mixing = np.linalg.svd(regressors, full_matrices=False)
    shares = np.cumsum((strengths[:, None] * mixing) ** 2, axis=0)
    return 1 + int(np.argmax(shares.min(axis=1) >= SPANNED_SHARE))


def _span(regressors: Floats, size: int) -> Floats:
    """An orthonormal basis that holds the design's own regressor exactly, and the others as well as it can."""
    own = _unit(regressors[:, LAGS == 0])
    rest = np.linalg.svd(_without(own, _unit(regressors)), full_matrices=False)[0]
    return np.hstack([own, rest[:, : size - 1]])


def _project(run: FittedRun, design: LaggedDesign, span_size: int) -> tuple[Float32s, Float32s, Float32s]:
    """The residuals, (time, voxels); the scores, (voxels, lags); and the effect that a score of 1 stands for.

    Each voxel is scaled so that its residuals have unit length.
    """
    signal = run.fit.model.signal
    shifts, shift_of_voxel = slice_shifts(run.plan, run.data.source_voxels)
    residuals = np.empty(signal.shape[::-1], np.float32)
    scores = np.empty((signal.shape[1], len(LAGS)), np.float32)
    units = np.empty_like(scores)

    def prepare(number: int, _: Ints) -> Callable[[Ints], None]:
        nuisance = design.nuisance_basis(shifts[number])
        regressors = design.regressors(shifts[number], nuisance)
        regressor_lengths = np.linalg.norm(regressors, axis=0).clip(min=1e-15).astype(np.float32)
        directions = _unit(regressors).astype(np.float32)
        basis = np.hstack([nuisance, _span(regressors, span_size)]).astype(np.float32)

        def project(voxels: Ints) -> None:
            whitened = design.whitening @ signal.take(voxels, axis=1)
            along_regressors = whitened.T @ directions
            whitened -= basis @ (basis.T @ whitened)
            lengths = np.sqrt(np.einsum("tv,tv->v", whitened, whitened)).clip(min=1e-15)
            residuals[voxels] = (whitened / lengths).T
            scores[voxels] = along_regressors / lengths[:, None]
            units[voxels] = lengths[:, None] / regressor_lengths

        return project

    by_slice = replace(run.fit.model, design_of_voxel=shift_of_voxel)
    for _ in by_slice.map_blocks(prepare):
        pass
    return residuals.T, scores, units


def _colour(domain: Domain, residuals: Float32s, regressor: Floats, order: int) -> Float32s:
    """(voxels, 1): each voxel's noise power at the regressor's frequencies, beside that of the typical voxel.

    The residuals must still hold the shared noise. Some of it stays in the estimate, most of all in slow voxels.
    """
    if not order:
        return np.ones((domain.size, 1), np.float32)
    (correlations,) = Diffusion(domain, [_NOISE_FWHM_MM]).scales(autocorrelations(residuals, order).T)
    excess = correlations - np.median(correlations, axis=0)
    # The logarithm of a spectrum is, to first order, twice the cosine series of the autocorrelations.
    return np.asarray(np.exp(2 * excess @ autocorrelations(regressor, order)), np.float32)


def _bound(
    scores: Float32s, units: Float32s, null_scores: Float32s, plain_variance: Floats, freedom: int
) -> Floats:
    """The far end of the confidence interval, at the lag where that is farthest.

    The scores still hold their shared noise, since taking it out can take signal with it. The interval is widened
    where the null maps vary more than the plain fit expects.
    """
    null_variance = np.einsum("vm,vm->v", null_scores, null_scores) / null_scores.shape[1]
    variance = np.maximum(null_variance, plain_variance / units[:, LAGS == 0][:, 0] ** 2)
    margin = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variance)
    bound: Floats = ((np.abs(scores) + margin[:, None]) * units).max(axis=1)
    return bound
