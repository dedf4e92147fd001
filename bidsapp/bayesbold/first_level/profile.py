"""A contrast's estimate under each candidate response, with null maps to match."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.design.family import Family
from bayesbold.plugin import Estimate

RESIDUAL_MAPS = 128


@dataclass(frozen=True)
class Profile:
    """Of one run or of several, in percent signal change."""

    family: Family
    effects: Float32s
    """(voxels, candidates)."""
    variances: Float32s
    """(voxels, candidates)."""
    uncleaned_effects: Float32s
    """(voxels, candidates), with the shared noise still in them."""
    null_t: Float32s
    """(voxels, surrogates)."""
    residual_t: Float32s
    """(voxels, maps): up to `RESIDUAL_MAPS` of the residuals, scaled so that each voxel's squares sum to 1."""
    overlaps: Floats
    """(candidates, surrogates), the correlations of the regressors."""
    candidate_overlaps: Floats
    """(candidates, candidates), likewise."""
    bound: Floats
    """(voxels,), the largest effect that any run allows under any candidate."""
    freedom: float
    components: Sequence[int]
    """How many time courses of shared noise each run gave."""
    is_mimicked: bool
    """Whether the other conditions' derivatives were added, since they could mimic the contrast."""

    @property
    def t(self) -> Float32s:
        """(voxels, candidates)."""
        return np.asarray(self.effects / np.sqrt(self.variances), np.float32)

    def estimate(self, chosen: Ints, classical: Estimate) -> Estimate:
        """At each voxel's own candidate. The noise variance stays the classical one, which its priors expect."""
        voxels = np.arange(len(chosen))
        noise_variance = classical.residual_squares / classical.degrees_of_freedom
        return replace(
            classical,
            effect=self.effects[voxels, chosen].astype(float),
            unscaled_variance=self.variances[voxels, chosen] / noise_variance,
            residual_squares=noise_variance * self.freedom,
            degrees_of_freedom=np.full(len(voxels), self.freedom),
        )


def fixed_effects(weights: Sequence[float], of_runs: Iterable[Profile], are_parts: bool = False) -> Profile:
    """The weighted average. The runs come one at a time, and their arrays are used up.

    With `are_parts`, each run estimates other conditions of the contrast.
    """
    total = None
    for weight, run in zip(weights, of_runs, strict=True):
        total = _added(total or _empty_like(run), weight, run, are_parts)
    assert total is not None
    error = np.sqrt(total.variances[:, total.family.own, None])
    np.divide(total.null_t, error, out=total.null_t)
    residual_t = np.divide(total.residual_t, error, out=total.residual_t)
    return replace(total, residual_t=residual_t.compress(residual_t.any(axis=0), axis=1))


def _empty_like(run: Profile) -> Profile:
    voxel_count = len(run.effects)
    effects, variances, uncleaned_effects = np.zeros((3, *run.effects.shape), np.float32)
    return Profile(
        family=run.family,
        effects=effects,
        variances=variances,
        uncleaned_effects=uncleaned_effects,
        null_t=np.zeros(run.null_t.shape, np.float32),
        residual_t=np.zeros((voxel_count, RESIDUAL_MAPS), np.float32),
        overlaps=np.zeros(run.overlaps.shape),
        candidate_overlaps=np.zeros(run.candidate_overlaps.shape),
        bound=np.zeros(voxel_count),
        freedom=np.inf,
        components=[],
        is_mimicked=False,
    )


def _added(total: Profile, weight: float, run: Profile, is_part: bool) -> Profile:
    """The null maps and the residuals add up in percent, in place."""
    error = weight * np.sqrt(run.variances[:, run.family.own, None])
    total.null_t[:] += np.multiply(run.null_t, error, out=run.null_t)
    total.residual_t[:, : run.residual_t.shape[1]] += run.residual_t * error
    return replace(
        total,
        effects=total.effects + weight * run.effects,
        variances=total.variances + weight**2 * run.variances,
        uncleaned_effects=total.uncleaned_effects + weight * run.uncleaned_effects,
        overlaps=total.overlaps + weight * run.overlaps,
        candidate_overlaps=total.candidate_overlaps + weight * run.candidate_overlaps,
        # An effect is excluded only if each run excludes it. The doubts about parts add up.
        bound=total.bound + weight * run.bound if is_part else np.maximum(total.bound, run.bound),
        freedom=1 / (1 / total.freedom + weight**2 / run.freedom),
        components=[*total.components, *run.components],
        is_mimicked=total.is_mimicked or run.is_mimicked,
    )
