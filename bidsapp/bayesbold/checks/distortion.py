"""Whether distortion correction has helped."""

from bayesbold.notices import Notice

WORSE = 0.01
"""A smaller loss of correlation can come from interpolation alone."""


def check_correction(run: str, against: str, fit_before: float, fit_after: float) -> list[Notice]:
    """Warn if a run's fine detail correlates less with the image `against` after the correction than before it."""
    if fit_after >= fit_before - WORSE:
        return []
    text = (
        f"{run}: distortion correction worsens the fit to {against}, from a correlation of {fit_before:.2f} to "
        f"{fit_after:.2f}. Check PhaseEncodingDirection and the field map's sign, or use --ignore fieldmaps."
    )
    return [Notice("distortion_worsened", text)]
