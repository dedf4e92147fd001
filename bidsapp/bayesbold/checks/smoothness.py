"""Whether the data were smoothed before they came."""

from bayesbold.notices import Notice

WARN_FWHM = 1.35
REFUSE_FWHM = 1.55
"""In voxels. Unsmoothed EPI noise, whose neighbours correlate at 0.2 to 0.4, has 0.9 to 1.2."""


def check_smoothness(name: str, fwhm_voxels: float) -> list[Notice]:
    """Warn if the noise of the data called `name` is smoother than a scanner leaves it."""
    if fwhm_voxels <= WARN_FWHM:
        return []
    text = (
        f"{name} looks already smoothed: its noise has a FWHM of {fwhm_voxels:.1f} voxels. The models take smooth "
        "noise for signal, so posterior probabilities are overconfident. Use unsmoothed data."
    )
    return [Notice("already_smoothed", text)]
