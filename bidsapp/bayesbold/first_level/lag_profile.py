"""A contrast's estimate at each plausible lag, from all of its runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.domain import Domain
from bayesbold.first_level.fixed_effects import RunContrast, run_weights
from bayesbold.first_level.lag_scan import RESIDUAL_MAPS, scan_run
from bayesbold.first_level.lagged_design import LAGS, split_responses
from bayesbold.first_level.runs import FittedRun
from bayesbold.plugin import Estimate

ON_TIME = int(np.flatnonzero(LAGS == 0)[0])
SUBJECT_LAGS = (LAGS >= -3) & (LAGS <= 6)
"""The lags that a whole brain may have. A single area may have any."""
CLEAR_CHI_SQUARE = 30.0
"""By this much a series' fit must exceed chance before it says anything of the timing."""


@dataclass(frozen=True)
class LagProfile:
    """The fixed-effects average of `RunScan`s, whose fields these are."""

    effects: Float32s
    variances: Float32s
    uncleaned_effects: Float32s
    null_t: Float32s
    residual_t: Float32s
    overlaps: Floats
    lag_overlaps: Floats
    bound: Floats
    freedom: float
    components: Sequence[int]
    """How many time courses of shared noise each run gave."""
    is_mimicked: bool

    @property
    def t(self) -> Float32s:
        """(voxels, lags)."""
        return np.asarray(self.effects / np.sqrt(self.variances), np.float32)

    def estimate(self, lag_numbers: Ints, plain: Estimate) -> Estimate:
        """At each voxel's own lag. The noise variance stays the plain fit's, so that its priors keep their meaning."""
        voxels = np.arange(len(lag_numbers))
        noise_variance = plain.residual_squares / plain.degrees_of_freedom
        return replace(
            plain,
            effect=self.effects[voxels, lag_numbers].astype(float),
            unscaled_variance=self.variances[voxels, lag_numbers] / noise_variance,
            residual_squares=noise_variance * self.freedom,
            degrees_of_freedom=np.full(len(voxels), self.freedom),
        )


def lag_profile(
    domain: Domain,
    runs: Sequence[FittedRun],
    fits: Sequence[RunContrast],
    surrogates: Sequence[Floats],
    learns_latency: bool,
    protected: Floats | None = None,
) -> LagProfile:
    """Scan the runs one at a time, and weigh them as the plain fit does."""
    others_lag = _others_lag(runs, fits) if learns_latency else 0.0
    surrogate_count = surrogates[0].shape[1]
    effects, variances, uncleaned_effects = np.zeros((3, domain.size, len(LAGS)), np.float32)
    null_t = np.zeros((domain.size, surrogate_count), np.float32)
    residual_t = np.zeros((domain.size, RESIDUAL_MAPS), np.float32)
    overlaps = np.zeros((len(LAGS), surrogate_count))
    lag_overlaps = np.zeros((len(LAGS), len(LAGS)))
    bound = np.zeros(domain.size)
    inverse_freedom = 0.0
    components = []
    is_mimicked = False
    for weight, run, fit, courses in zip(run_weights(fits).tolist(), runs, fits, surrogates, strict=True):
        scan = scan_run(domain, run, fit, others_lag, courses, learns_latency, protected)
        effects += weight * scan.effects
        variances += weight**2 * scan.variances
        uncleaned_effects += weight * scan.uncleaned_effects
        error = weight * np.sqrt(scan.variances[:, ON_TIME, None])
        null_t += np.multiply(scan.null_t, error, out=scan.null_t)
        residual_t[:, : scan.residual_t.shape[1]] += scan.residual_t * error
        overlaps += weight * scan.overlaps
        lag_overlaps += weight * scan.lag_overlaps
        # An effect is excluded only if each run excludes it.
        bound = np.maximum(bound, scan.bound)
        inverse_freedom += weight**2 / scan.freedom
        components.append(scan.components)
        is_mimicked |= scan.is_mimicked
    total_error = np.sqrt(variances[:, ON_TIME, None])
    null_t /= total_error
    residual_t /= total_error
    residual_t = residual_t.compress(residual_t.any(axis=0), axis=1)
    return LagProfile(
        effects=effects,
        variances=variances,
        uncleaned_effects=uncleaned_effects,
        null_t=null_t,
        residual_t=residual_t,
        overlaps=overlaps,
        lag_overlaps=lag_overlaps,
        bound=bound,
        freedom=1 / inverse_freedom,
        components=components,
        is_mimicked=is_mimicked,
    )


def _others_lag(runs: Sequence[FittedRun], fits: Sequence[RunContrast]) -> float:
    """The lag at which the conditions' other combinations fit best, or 0 where they show no clear response.

    They are no part of the contrast, so this choice costs none of its error rate.
    """
    lags = LAGS[SUBJECT_LAGS]
    evidence = np.zeros(len(lags))
    for run, fit in zip(runs, fits, strict=True):
        _, others = split_responses(fit, run.responses)
        if not len(others):
            continue
        coarse = run.coarse
        bases = coarse.bases(others.at(run.design.frame_times - lags[:, None]))
        chi_square = coarse.chi_squares(bases) - len(others)
        is_clear = chi_square.max(axis=0) > CLEAR_CHI_SQUARE
        evidence += chi_square[:, is_clear].sum(axis=1)
    return float(lags[evidence.argmax()]) if evidence.any() else 0.0
