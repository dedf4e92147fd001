"""Where the data themselves exclude a relevant effect.

A sparse prior calls a noisy voxel inactive, so no posterior enters here. It is a test of equivalence on the
unsmoothed estimate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bayesbold.arrays import Bools
from bayesbold.first_level.contrast_data import PERCENT, ContrastData
from bayesbold.inference.decision import Case, Decision
from bayesbold.notices import Notice
from bayesbold.plugin import Map

CONFIDENCE = 0.95


def excludes(contrast: ContrastData, size: float) -> Bools:
    """Whether each voxel's confidence interval lies within ±`size`. It is widened where the null maps vary more."""
    estimate = contrast.estimate
    variance = estimate.variance
    if contrast.nulls.unflipped is None:
        nulls = contrast.nulls.draw()
        variance = np.maximum(variance, np.einsum("vm,vm->v", nulls, nulls) / nulls.shape[1])
    freedom = np.inf if estimate.noise_is_known else np.median(estimate.degrees_of_freedom)
    margin = special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variance)
    is_within: Bools = np.abs(estimate.effect) + margin < size
    return is_within & ~_is_forbidden(contrast.notices, estimate.lattice.size)


def _is_forbidden(notices: Sequence[Notice], voxel_count: int) -> Bools:
    is_forbidden = np.zeros(voxel_count, bool)
    for notice in notices:
        if notice.forbids_ruling_out:
            is_forbidden |= True if notice.voxels is None else notice.voxels
    return is_forbidden


def with_ruled_out(decision: Decision, case: Case) -> Decision:
    """Add the map of what is ruled out, for an effect in percent signal change. A significant voxel never is."""
    target = case.target
    if target.contrast.units != PERCENT:
        return decision
    size = case.settings.decision.relevant_effect
    ruled_out = excludes(target.contrast, size)[target.voxels] & (decision.labels == 0)
    description = (
        f"1 where the voxel is not marked, and the {CONFIDENCE:.0%} confidence interval of its unsmoothed effect lies "
        f"within ±{size:g}% signal change."
    )
    return replace(
        decision,
        maps=[*decision.maps, Map("ruledout", ruled_out.astype(np.uint8), description)],
        ruled_out=ruled_out,
        details={**decision.details, "relevant_effect": size},
    )
