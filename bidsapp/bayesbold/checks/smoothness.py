"""Whether the data were smoothed before they came."""

from bayesbold.domain import Domain, Mesh
from bayesbold.notices import Notice

WARN_FWHM = 1.35
REFUSE_FWHM = 1.55
"""In voxels. Unsmoothed EPI noise, whose neighbours correlate at 0.2 to 0.4, has 0.9 to 1.2."""
FINE_VOXEL_MM = 2.5
MOST_INTERPOLATED_MM = 5.5
"""The noise's FWHM after a linear interpolation from voxels of 4 mm. The usual kernels leave more."""
MOST_SAMPLED_MM = 6.5
"""Likewise after sampling to a surface, which interpolates and then averages through the cortex."""


def check_run_smoothness(name: str, fwhm_voxels: float, domain: Domain, is_discounted: bool) -> list[Notice]:
    """Interpolation to fine voxels is ordinary, and gets only a note where the analysis allows for it."""
    fwhm_mm = fwhm_voxels * domain.spacing_mm
    if isinstance(domain, Mesh) and is_discounted and fwhm_mm <= MOST_SAMPLED_MM:
        return []
    is_interpolated = domain.spacing_mm <= FINE_VOXEL_MM and fwhm_mm <= MOST_INTERPOLATED_MM
    if not (is_discounted and is_interpolated and fwhm_voxels > WARN_FWHM):
        return check_smoothness(name, fwhm_voxels)
    text = (
        f"{name} looks interpolated to finer voxels, or lightly smoothed: its noise has a FWHM of "
        f"{fwhm_voxels:.1f} voxels. The default model allows for that. The others' own probabilities may be too sure."
    )
    return [Notice("interpolated_input", text, "note")]


def check_smoothness(name: str, fwhm_voxels: float) -> list[Notice]:
    """Warn if the noise of the data called `name` is smoother than a scanner leaves it."""
    if fwhm_voxels <= WARN_FWHM:
        return []
    text = (
        f"{name} looks already smoothed: its noise has a FWHM of {fwhm_voxels:.1f} voxels. Its borders are blurred. "
        "The default model allows for that, but the others take smooth noise for signal. Use unsmoothed data."
    )
    return [Notice("already_smoothed", text)]
