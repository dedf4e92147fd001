"""Whether a run's design matrix leaves a contrast its power."""

from bayesbold.arrays import Floats
from bayesbold.design.matrix import Design
from bayesbold.notices import Notice

MUCH_DRIFT_LOSS = 0.7
LITTLE_DRIFT_LOSS = 0.9
"""Both are shares of a contrast's z that the drift filter leaves."""
HIGH_INFLATION = 10.0


def check_contrast(
    run: str, contrast: str, design: Design, vector: Floats, cutoff_seconds: float
) -> list[Notice]:
    """Warn if the drift filter, or other columns, take much of what the contrast `vector` could show."""
    notices = []
    kept = design.z_after_drift(vector)
    if kept < MUCH_DRIFT_LOSS:
        text = (
            f"{run}: the drift filter of {cutoff_seconds:g} s removes much of the slow contrast '{contrast}', and "
            f"leaves about {kept:.0%} of its z. To keep it, use --set "
            f"design.high_pass_seconds={_mild_cutoff(design, vector, cutoff_seconds)}."
        )
        notices.append(Notice("drift_filter_loss", text))
    inflation = design.variance_inflation(vector)
    # What the drift filter is already blamed for does not count again.
    unexplained_inflation = inflation * min(1, kept / MUCH_DRIFT_LOSS) ** 2
    if unexplained_inflation > HIGH_INFLATION:
        text = (
            f"{run}: other columns of the design inflate the variance of '{contrast}' {inflation:.0f}-fold, so true "
            "effects may be missed. Check the confounds, whether conditions overlap, and whether rest is a condition."
        )
        notices.append(Notice("collinear_design", text))
    return notices


def _mild_cutoff(design: Design, vector: Floats, cutoff_seconds: float) -> str:
    for factor in (2, 4, 8):
        if design.z_after_drift(vector, factor * cutoff_seconds) > LITTLE_DRIFT_LOSS:
            return f"{factor * cutoff_seconds:g}"
    return "null"
