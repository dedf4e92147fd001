"""A plain verdict on a run, from how much of it is left and how noisy that is."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesbold.arrays import Floats

UNUSABLE = "An empty map from such a run says nothing about activation."
CENSORED_SHARE = (0.2, 0.5)
DISPLACEMENT_MM = (0.5, 1.5)
TEMPORAL_SNR = (25, 10)
DEGREES_OF_FREEDOM = (30, 15)
"""Each pair holds the limit of a good run, and that of a usable one."""


@dataclass(frozen=True)
class Quality:
    """With the reasons for any verdict but good."""

    verdict: Literal["good", "poor", "unusable"]
    reasons: list[str]


def judge_run(
    censored: float, displacements: Floats | None, temporal_snr: float, degrees_of_freedom: int
) -> Quality:
    """`censored` is a share of the volumes, and `displacements` are framewise, in mm."""
    moved = (
        float(np.nanmean(displacements))
        if displacements is not None and np.isfinite(displacements).any()
        else 0
    )
    limits_passed = {
        f"{censored:.0%} of its volumes are censored": sum(censored > each for each in CENSORED_SHARE),
        f"the head moved {moved:.1f} mm a volume on average": sum(moved > each for each in DISPLACEMENT_MM),
        f"its temporal signal-to-noise ratio is {temporal_snr:.0f}": sum(
            temporal_snr < each for each in TEMPORAL_SNR
        ),
        f"only {degrees_of_freedom} degrees of freedom are left": sum(
            degrees_of_freedom < each for each in DEGREES_OF_FREEDOM
        ),
    }
    worst = max(limits_passed.values())
    reasons = [reason for reason, count in limits_passed.items() if count]
    return Quality("good" if not worst else "poor" if worst == 1 else "unusable", reasons)
