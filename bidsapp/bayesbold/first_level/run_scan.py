"""One run's estimate of a contrast under each candidate response, without the shared noise, and null maps to match.

All voxels are whitened by the run's mean noise model, so that they can share time courses and regressors. That
leaves every estimate unbiased, and each voxel's variance still follows its own autocorrelation.

In a search, the residuals are orthogonal to every candidate's regressor. So a late response neither widens a standard
error nor enters the null maps, and one set of null maps serves whichever candidate is chosen.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import special

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.contrast.statistics import CONFIDENCE
from bayesbold.design.family import Family
from bayesbold.first_level.colour import Colour
from bayesbold.first_level.linear_algebra import orthogonal_to, unit_length
from bayesbold.first_level.profile import RESIDUAL_MAPS, Profile
from bayesbold.first_level.shared_noise import SharedNoise, component_count
from bayesbold.first_level.split_design import SplitDesign, span_size_of

_MAPS_PER_TASK = 32


def scan_run(
    design: SplitDesign,
    surrogates: Floats,
    classical_variance: Floats,
    *,
    is_search: bool,
    removes_noise: bool,
    protected: Floats | None,
) -> Profile:
    """`surrogates` is (time, maps). `Estimator` explains the keyword arguments."""
    run = design.run
    domain = run.lattice
    own = design.family.own
    nuisance, regressors = design.columns()
    regressors = unit_length(regressors)
    span_size = span_size_of(regressors) if is_search else 1
    span = design.span(regressors, span_size)
    freedom = len(nuisance) - nuisance.shape[1] - span_size
    residuals, scores, units = _project(design, span_size)

    surrogates = unit_length(orthogonal_to(nuisance, design.whitened(surrogates)))
    overlaps = regressors.T @ surrogates
    surrogates = unit_length(orthogonal_to(span, surrogates))

    count = component_count(freedom, domain.size) if removes_noise else 0
    with ThreadPoolExecutor(run.fit.model.threads) as pool:
        learning = pool.submit(SharedNoise, domain, residuals, freedom, count, protected)
        colouring = pool.submit(Colour, domain, residuals, regressors[:, [own]], len(run.fit.autoregression))
        null_scores = pool.submit(np.matmul, residuals.T, surrogates.astype(np.float32)).result()
        shared = learning.result()
        colour = colouring.result()
        cleaning = pool.submit(shared.clean, scores)
        # The bound needs the null scores as they are now, before they are cleaned in place.
        least_variance = classical_variance / units[:, own] ** 2
        bound = pool.submit(
            _bound, design.family, scores, units, null_scores, least_variance, freedom
        ).result()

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
    return Profile(
        family=design.family,
        effects=real.scores * units,
        variances=real.variances * (colour.power * remaining) * units**2,
        uncleaned_effects=scores * units,
        null_t=null_scores,
        residual_t=unit_length(residuals[:: -(-len(residuals) // RESIDUAL_MAPS)]).T,
        overlaps=overlaps,
        candidate_overlaps=regressors.T @ regressors,
        bound=bound,
        freedom=freedom,
        components=[count],
        is_mimicked=design.has_derivatives and not run.design.has_derivatives,
    )


def _project(design: SplitDesign, span_size: int) -> tuple[Float32s, Float32s, Float32s]:
    """The residuals, (time, voxels); the scores, (voxels, candidates); and the effect that a score of 1 stands for.

    Each voxel is scaled so that its residuals have unit length.
    """
    run = design.run
    signal = run.fit.model.signal
    residuals = np.empty(signal.shape[::-1], np.float32)
    scores = np.empty((signal.shape[1], len(design.family)), np.float32)
    units = np.empty_like(scores)

    def prepare(number: int, _: Ints) -> Callable[[Ints], None]:
        nuisance, regressors = design.columns(run.slice_shifts[number])
        regressor_lengths = np.linalg.norm(regressors, axis=0).clip(min=1e-15).astype(np.float32)
        directions = unit_length(regressors).astype(np.float32)
        basis = np.hstack([nuisance, design.span(regressors, span_size)]).astype(np.float32)

        def project(voxels: Ints) -> None:
            whitened = run.whitening @ signal.take(voxels, axis=1)
            along_regressors = whitened.T @ directions
            whitened -= basis @ (basis.T @ whitened)
            lengths = np.sqrt(np.einsum("tv,tv->v", whitened, whitened)).clip(min=1e-15)
            residuals[voxels] = (whitened / lengths).T
            scores[voxels] = along_regressors / lengths[:, None]
            units[voxels] = lengths[:, None] / regressor_lengths

        return project

    for _ in run.fit.model.map_blocks(prepare):
        pass
    return residuals.T, scores, units


def _bound(
    family: Family,
    scores: Float32s,
    units: Float32s,
    null_scores: Float32s,
    least_variance: Floats,
    freedom: int,
) -> Floats:
    """The far end of the confidence interval, under the candidate for which that is farthest.

    The scores still hold their shared noise, since taking it out can take signal with it. The interval is widened
    where the null maps vary more than the classical fit expects. They show the slow noise at the design's own pace, and
    say nothing of the faster shapes.
    """
    null_variance = np.einsum("vm,vm->v", null_scores, null_scores) / null_scores.shape[1]
    is_slow = family.having("sustained") | family.having("wide")
    variances = np.maximum(np.outer(null_variance, is_slow), least_variance[:, None], dtype=np.float32)
    margins = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variances)
    bound: Floats = ((np.abs(scores) + margins) * units).max(
        axis=1, where=~family.having("instant"), initial=0
    )
    return bound
