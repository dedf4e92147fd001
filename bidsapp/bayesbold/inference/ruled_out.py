"""Where the data themselves exclude a relevant effect.

A sparse prior calls a noisy voxel inactive, so no posterior enters here. It is a test of equivalence on the
unsmoothed estimate.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesbold.arrays import Bools
from bayesbold.config.schema import Config
from bayesbold.design.contrast_data import PERCENT, ContrastData
from bayesbold.inference.inputs import Target
from bayesbold.inference.rules import Decision
from bayesbold.plugin import Map

CONFIDENCE = 0.95


def excludes(contrast: ContrastData, size: float) -> Bools:
    """Whether a voxel's confidence interval lies within ±`size`. It is widened where the null maps vary more."""
    estimate, tail = contrast.estimate, (1 + CONFIDENCE) / 2
    if contrast.runs and all(run.quality.verdict == "unusable" for run in contrast.runs):
        return np.zeros(estimate.lattice.size, bool)
    variance, nulls = estimate.variance, contrast.nulls
    if nulls.unflipped is None:
        maps = nulls.draw()
        variance = np.maximum(variance, np.einsum("vm,vm->v", maps, maps) / maps.shape[1])
    freedom = np.inf if estimate.noise_is_known else np.median(estimate.degrees_of_freedom)
    is_within: Bools = np.abs(estimate.effect) + special.stdtrit(freedom, tail) * np.sqrt(variance) < size
    return is_within


def with_ruled_out(decision: Decision, target: Target, config: Config) -> Decision:
    """For an effect in percent signal change. A marked voxel is never ruled out."""
    if target.contrast.units != PERCENT:
        return decision
    size = config.decision.relevant_effect
    ruled_out = excludes(target.contrast, size)[target.voxels] & (decision.labels == 0)
    description = (
        f"1 where the voxel is not marked, and the {CONFIDENCE:.0%} confidence interval of its unsmoothed effect lies "
        f"within ±{size:g}% signal change."
    )
    maps = [*decision.maps, Map("ruledout", ruled_out.astype(np.uint8), description)]
    return replace(
        decision, maps=maps, ruled_out=ruled_out, details={**decision.details, "relevant_effect": size}
    )
