"""One run's estimate of a contrast at each plausible lag, without the shared noise, and null maps to match.

All voxels are whitened by the run's mean noise model, so that they can share time courses and regressors. That
leaves every estimate unbiased, and each voxel's variance still follows its own autocorrelation.

The residuals are orthogonal to the contrast's regressor at every lag. So a late response neither widens a standard
error nor enters the null maps, and one set of null maps serves whichever lag is chosen.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.domain import Domain
from bayesbold.first_level.colour import Colour
from bayesbold.first_level.fixed_effects import CONFIDENCE, RunContrast
from bayesbold.first_level.lagged_design import (
    LAGS,
    LaggedDesign,
    lagged_design,
    orthogonal_to,
    span_of,
    span_size_of,
    unit_length,
)
from bayesbold.first_level.runs import FittedRun, slice_shifts
from bayesbold.first_level.shared_noise import SharedNoise, component_count

RESIDUAL_MAPS = 128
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
    is_mimicked: bool
    """Whether the other conditions' derivatives were added, since they could mimic the contrast."""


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
    design = lagged_design(run, contrast, others_lag, spans_lags)
    nuisance = design.nuisance_basis(0.0)
    regressors = unit_length(design.regressors(0.0, nuisance))
    span_size = span_size_of(regressors) if spans_lags else 1
    span = span_of(regressors, span_size)
    freedom = len(nuisance) - nuisance.shape[1] - span_size
    residuals, scores, units = _project(run, design, span_size)

    surrogates = unit_length(orthogonal_to(nuisance, design.whitening @ surrogates))
    overlaps = regressors.T @ surrogates
    surrogates = unit_length(orthogonal_to(span, surrogates))

    removes_noise = run.plan.design.shared_noise and not run.plan.design.hrf_pilot
    count = component_count(freedom, domain.size) if removes_noise else 0
    with ThreadPoolExecutor(run.fit.model.threads) as pool:
        learning = pool.submit(SharedNoise, domain, residuals, freedom, count, protected)
        colouring = pool.submit(
            Colour, domain, residuals, regressors[:, LAGS == 0], len(run.fit.autoregression)
        )
        null_scores = pool.submit(np.matmul, residuals.T, surrogates.astype(np.float32)).result()
        shared = learning.result()
        colour = colouring.result()
        cleaning = pool.submit(shared.clean, scores)
        # The bound needs the null scores as they are now, before they are cleaned in place.
        bound = pool.submit(_bound, scores, units, null_scores, contrast.variance, freedom).result()

        def to_null_t(start: int) -> None:
            part = slice(start, start + _MAPS_PER_TASK)
            uncleaned = np.ascontiguousarray(null_scores[:, part])
            null = shared.clean(uncleaned, surrogates[:, part])
            variances = null.variances * colour.power_without(uncleaned, surrogates[:, part])
            null_scores[:, part] = null.scores / np.sqrt(variances)

        list(pool.map(to_null_t, range(0, surrogates.shape[1], _MAPS_PER_TASK)))
        real = cleaning.result()

    remaining = shared.remaining_variance(null_scores)
    null_scores /= np.sqrt(remaining)
    return RunScan(
        effects=real.scores * units,
        variances=real.variances * (colour.power * remaining) * units**2,
        uncleaned_effects=scores * units,
        null_t=null_scores,
        residual_t=unit_length(residuals[:: -(-len(residuals) // RESIDUAL_MAPS)]).T,
        overlaps=overlaps,
        lag_overlaps=regressors.T @ regressors,
        bound=bound,
        freedom=freedom,
        components=count,
        is_mimicked=design.has_derivatives and not run.design.has_derivatives,
    )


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
        directions = unit_length(regressors).astype(np.float32)
        basis = np.hstack([nuisance, span_of(regressors, span_size)]).astype(np.float32)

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
