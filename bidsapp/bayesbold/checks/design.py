"""Whether a run's design matrix leaves a contrast its power."""

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.design.drift import MUCH_LOSS, mild_cutoff, z_after_drift
from bayesbold.design.matrix import Design
from bayesbold.notices import Notice

HIGH_INFLATION = 10.0


def check_contrast(
    run: str, contrast: str, design: Design, vector: Floats, cutoff_seconds: float | None
) -> list[Notice]:
    """Warn if the drift filter, or other columns, take much of what the contrast `vector` could show."""
    notices = []
    is_other = np.array(design.kinds) != "drift"
    is_other[design.kinds.index("constant")] = False
    problem = (design.matrix()[:, is_other], vector[None, is_other], design.frame_times)
    (kept,) = z_after_drift(*problem, cutoff_seconds)
    if cutoff_seconds and kept < MUCH_LOSS:
        milder = mild_cutoff(*problem, cutoff_seconds)
        way_on = "It resembles the scanner's drift; shorter blocks would avoid that."
        if z_after_drift(*problem, milder)[0] >= MUCH_LOSS:
            way_on = f"To keep it, use --set design.high_pass_seconds={milder:g}."
        text = (
            f"{run}: the drift filter of {cutoff_seconds:g} s removes much of the slow contrast '{contrast}', and "
            f"leaves about {kept:.0%} of its z. {way_on}"
        )
        notices.append(Notice("drift_filter_loss", text))
    inflation = design.variance_inflation(vector)
    # What the drift filter is already blamed for does not count again.
    unexplained_inflation = inflation * min(1, kept / MUCH_LOSS) ** 2
    if unexplained_inflation > HIGH_INFLATION:
        text = (
            f"{run}: other columns of the design inflate the variance of '{contrast}' {inflation:.0f}-fold, so true "
            "effects may be missed. Check the confounds, whether conditions overlap, and whether rest is a condition."
        )
        notices.append(Notice("collinear_design", text))
    return notices
