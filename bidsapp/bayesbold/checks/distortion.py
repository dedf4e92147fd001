"""Whether distortion correction has helped."""

from bayesbold.notices import Notice

WORSE = 0.01
"""A smaller loss of correlation can come from interpolation alone."""
LEAST_SHIFT_VOXELS = 0.25
"""Near the sinuses, a real head's field moves the signal by a voxel or more."""


def check_correction(run: str, against: str, fit_before: float, fit_after: float) -> list[Notice]:
    """Warn if a run's fine detail correlates less with the image `against` after the correction than before it."""
    if fit_after >= fit_before - WORSE:
        return []
    text = (
        f"{run}: distortion correction worsens the fit to {against}, from a correlation of {fit_before:.2f} to "
        f"{fit_after:.2f}. Areas may be misplaced, so nothing is ruled out. Check PhaseEncodingDirection and the "
        "field map's sign and units, or use --ignore fieldmaps."
    )
    return [Notice("distortion_worsened", text, forbids_ruling_out=True)]


def check_shift(run: str, is_pair: bool, largest_shift_voxels: float) -> list[Notice]:
    """Warn if the correction changes nothing."""
    if largest_shift_voxels >= LEAST_SHIFT_VOXELS:
        return []
    cause = (
        "The two images do not differ, so both were probably encoded in one direction. Check PhaseEncodingDirection."
        if is_pair
        else "Check the field map's units and echo times, and the run's TotalReadoutTime."
    )
    text = (
        f"{run}: distortion correction moves the brain by only {largest_shift_voxels:.2f} voxels, so the run is as "
        f"good as uncorrected, and nothing is ruled out. {cause}"
    )
    return [Notice("distortion_unchanged", text, forbids_ruling_out=True)]
