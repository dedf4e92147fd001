"""Where the data themselves exclude a relevant effect.

A sparse prior calls a noisy voxel inactive, so no posterior enters here. It is a test of equivalence on the
unsmoothed estimate, which must pass at every plausible latency, in each run, and before the shared noise is taken out.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesbold.arrays import Bools
from bayesbold.contrast.data import PERCENT, ContrastData
from bayesbold.contrast.statistics import CONFIDENCE
from bayesbold.decisions.decision import Case, Decision
from bayesbold.domain.diffusion import dilated
from bayesbold.first_level.origin import from_runs
from bayesbold.notices import Notice
from bayesbold.plugin import Map


def excludes(contrast: ContrastData, size: float) -> Bools:
    """Whether the data allow no effect of this size in each voxel, and no notice forbids saying so."""
    is_within = contrast.origin.bound(contrast.estimate, contrast.nulls) < size
    return is_within & ~_is_forbidden(contrast.notices, contrast.lattice.size)


def _is_forbidden(notices: Sequence[Notice], voxel_count: int) -> Bools:
    is_forbidden = np.zeros(voxel_count, bool)
    for notice in notices:
        if notice.forbids_ruling_out:
            is_forbidden |= True if notice.voxels is None else notice.voxels
    return is_forbidden


def with_ruled_out(decision: Decision, case: Case) -> Decision:
    """Add the map of what is ruled out, for an effect in percent signal change. A significant voxel never is."""
    target = case.target
    if target.contrast.units != PERCENT and not from_runs(target.contrast):
        return decision
    size = case.settings.decision.relevant_effect
    ruled_out = excludes(target.contrast, size)[target.voxels] & (decision.labels == 0)
    description = (
        f"1 where the voxel is not significant, and the {CONFIDENCE:.0%} confidence interval of its unsmoothed effect "
        f"lies within ±{size:g}% signal change"
    )
    origin = target.contrast.origin
    description += f", {origin.bound_scope}." if origin.bound_scope else "."
    if target.contrast.units != PERCENT:
        description += f" That is the change over {origin.scale:.3g} units, the slope's typical range."
    if origin.is_unwarped:
        # A corrected border is known only to about a voxel.
        ruled_out &= ~dilated(case.given.data.lattice, decision.labels[:, None] != 0, 1)[:, 0]
        description += " Nothing is ruled out next to a significant voxel, since distortion was corrected."
    margin_mm = case.settings.decision.lesion_margin_mm
    if target.output.lesion is not None and margin_mm:
        # A lesion can silence the BOLD signal of working cortex beside it.
        ruled_out &= ~target.output.near_lesion(margin_mm, len(ruled_out))
        description += f" Nothing is ruled out within {margin_mm:g} mm of the lesion."
    return replace(
        decision,
        maps=[*decision.maps, Map("ruledout", ruled_out.astype(np.uint8), description)],
        ruled_out=ruled_out,
        details={**decision.details, "relevant_effect": size},
    )
