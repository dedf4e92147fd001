"""A plain verdict on a run, from how much of it is left and how noisy that is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.errors import DispensableRunError
from bayesbold.notices import Notice
from bayesbold.text import listed

Verdict = Literal["good", "poor", "unusable"]
UNUSABLE = "An empty map from such a run says nothing about activation."
CENSORED_SHARE = (0.2, 0.5)
DISPLACEMENT_MM = (0.5, 1.5)
TEMPORAL_SNR = (25, 10)
DEGREES_OF_FREEDOM = (30, 15)
"""Each pair holds the limit of a good run, and that of a usable one."""
MANY_VOLUMES = 0.1
"""The share of a run's volumes that may be lost to motion, or to damage, without a warning."""
GROSS_DAMAGE = 0.15
"""As a share of the signal. A swallow or a nod changes a volume by less."""
_VERDICTS: tuple[Verdict, ...] = ("good", "poor", "unusable")


@dataclass(frozen=True)
class Quality:
    """The verdict on a run, with the reasons for any but good."""

    verdict: Verdict
    reasons: list[str]


def judge_run(
    censored_share: float, displacements: Floats | None, temporal_snr: float, degrees_of_freedom: int
) -> Quality:
    """Give a run the worst of four grades. `displacements` are framewise, in mm."""
    has_motion = displacements is not None and np.isfinite(displacements).any()
    moved_mm = float(np.nanmean(displacements)) if displacements is not None and has_motion else 0.0
    # A grade is the number of limits that are passed.
    grades = {
        f"{censored_share:.0%} of its volumes are censored": sum(
            censored_share > limit for limit in CENSORED_SHARE
        ),
        f"the head moved {moved_mm:.1f} mm a volume on average": sum(
            moved_mm > limit for limit in DISPLACEMENT_MM
        ),
        f"its temporal signal-to-noise ratio is {temporal_snr:.0f}": sum(
            temporal_snr < limit for limit in TEMPORAL_SNR
        ),
        f"only {degrees_of_freedom} degrees of freedom are left": sum(
            degrees_of_freedom < limit for limit in DEGREES_OF_FREEDOM
        ),
    }
    reasons = [reason for reason, grade in grades.items() if grade]
    return Quality(_VERDICTS[max(grades.values())], reasons)


def check_quality(run: str, quality: Quality, allow_unusable: bool) -> list[Notice]:
    """Refuse a run that is unusable, unless the user insists."""
    if quality.verdict != "unusable":
        return []
    finding = f"{run} is unusable: {'; '.join(quality.reasons)}"
    if not allow_unusable:
        raise DispensableRunError(
            f"{finding}; repeat the scan, or look at it with --set design.allow_unusable=true"
        )
    text = f"{finding}. Such a run makes false areas and hides true ones, so the result has no error rate."
    return [Notice("unusable_run", text, voids_error_rate=True)]


def check_any_usable(qualities: Sequence[Quality]) -> list[Notice]:
    """Forbid ruling out for a result that rests on unusable runs alone."""
    if any(quality.verdict != "unusable" for quality in qualities):
        return []
    text = "No run of this result is usable, so nothing is ruled out. Repeat the scan if you can."
    return [Notice("no_usable_run", text, forbids_ruling_out=True)]


def check_spikes(run: str, spikes: int, volumes: int, limit_mm: float) -> list[Notice]:
    """Warn if the head jumped in many volumes."""
    if spikes <= MANY_VOLUMES * volumes:
        return []
    text = f"{run}: the head moved more than {limit_mm:g} mm in {spikes} of {volumes} volumes."
    return [Notice("much_motion", text)]


def check_damage(run: str, censored: Sequence[int], volumes: int, worst_damage: float) -> list[Notice]:
    """Name the censored volumes. A good run has a few slight outliers, but no blank or broken volume."""
    if not censored:
        return []
    count = f"{run}: {len(censored)} of {volumes} volumes"
    are, stand, have = ("is", "stands", "has") if len(censored) == 1 else ("are", "stand", "have")
    which = f"{are} censored: {listed(censored, 20)} (counted from 0)."
    if worst_damage < GROSS_DAMAGE and len(censored) < MANY_VOLUMES * volumes:
        return [Notice("outlying_volumes", f"{count} {stand} out in brightness, and {which}", "note")]
    text = (
        f"{count} {are} blank, too dim or bright, or {have} damaged slices, and {which} "
        "Check the scan and its conversion."
    )
    return [Notice("damaged_volumes", text)]
