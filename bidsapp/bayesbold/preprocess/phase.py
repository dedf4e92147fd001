"""The field in Hz, from a phase difference, two phases, or a direct map."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.fieldmaps import refusal, stated_seconds
from bayesbold.dataset.images import Volume, open_image, volume_of
from bayesbold.dataset.runs import Fieldmap, ImageFile
from bayesbold.notices import Notice, issue, note
from bayesbold.preprocess.mask import brain_mask
from bayesbold.space.warp import resample

_HZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
JUMP = 0.8
"""Of an image's range."""
FEWEST_JUMPS = 20
_LEAST_TWELVE_BITS = 1100


def measured_field(fieldmap: Fieldmap) -> tuple[Volume, Volume]:
    """The field, continued beyond the brain, and the magnitude image on its grid."""
    first = fieldmap.images[0]
    if fieldmap.magnitude is None:
        raise refusal(first.path, "its magnitude image is missing")
    stored = _read(first)
    magnitude = resample(_read(ImageFile(fieldmap.magnitude, ())), stored.grid)
    pieces = ndimage.label(brain_mask(magnitude))[0]
    if not pieces.any():
        raise refusal(fieldmap.magnitude, f"it is empty where {first.path.name} lies")
    # Unwrapping cannot tell how many turns lie between separate pieces.
    brain = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    if fieldmap.kind == "fieldmap":
        if (units := first.metadata().get("Units")) not in tuple(_HZ_PER_UNIT):
            raise refusal(first.path, f"its Units are {units!r}, not Hz, rad/s or T")
        field = _without_wraps(first, stored.values * _HZ_PER_UNIT[units], brain)
    else:
        difference, seconds = _phase_difference(fieldmap, stored)
        field = _unwrapped(difference, brain) / (2 * np.pi * seconds)
    return Volume(_continued(field, brain).astype(np.float32), stored.grid), magnitude


def _read(file: ImageFile) -> Volume:
    volume = volume_of(open_image(file.path), str(file.path))
    return Volume(np.nan_to_num(volume.values, posinf=0, neginf=0), volume.grid)


def _phase_difference(fieldmap: Fieldmap, stored: Volume) -> tuple[Floats, float]:
    """In radians, and the seconds over which it grew."""
    first, difference = fieldmap.images[0], _radians(fieldmap.images[0], stored.values)
    if fieldmap.kind == "phasediff":
        seconds = stated_seconds(first, "EchoTime2") - stated_seconds(first, "EchoTime1")
    elif len(fieldmap.images) != 2:
        raise refusal(first.path, "phase1 and phase2 must both be linked to the run")
    else:
        second, later = fieldmap.images[1], _read(fieldmap.images[1])
        if not later.grid.matches(stored.grid):
            raise refusal(second.path, f"its grid differs from that of {first.path.name}")
        difference = _radians(second, later.values) - difference
        seconds = stated_seconds(second, "EchoTime") - stated_seconds(first, "EchoTime")
    if not seconds:
        raise refusal(first.path, "its two echo times are equal")
    return difference, seconds


def _radians(file: ImageFile, values: Floats) -> Floats:
    """The data tell the scale wherever the phase wraps, as it does in the noise around the head."""
    units, low, high = file.metadata().get("Units", "arbitrary"), float(values.min()), float(values.max())
    if units not in ("rad", "arbitrary"):
        raise refusal(file.path, f"its Units are {units!r}, and a phase has rad or arbitrary")
    largest = max(-low, high)
    are_integers = np.array_equal(values, np.rint(values))
    # A background that was set to 0 makes jumps of its own.
    wraps = _jump_count(values, values != 0) >= FEWEST_JUMPS
    if (units == "rad" and not are_integers) or (
        largest < 2.01 * np.pi and (high - low > 1.9 * np.pi or not wraps)
    ):
        return values
    if wraps:
        return (2 * (values - low) / (high - low) - 1) * np.pi
    if largest > 4096:
        raise refusal(
            file.path, f"its values, from {low:g} to {high:g}, are on no known scale; store radians"
        )
    # Where the noise was masked away, twelve bits are the rule.
    if largest < _LEAST_TWELVE_BITS:
        text = (
            f"{file.path.name} does not show its scale, and is taken to have twelve bits. Its values reach only "
            f"{largest:g}, so the correction may be far too weak, and nothing is ruled out. Store it in radians."
        )
        issue(Notice("unknown_phase_scale", text, forbids_ruling_out=True))
    return (values / 2048 - 1) * np.pi if low >= 0 else values * (np.pi / 4096)


def _jump_count(values: Floats, inside: Bools) -> int:
    """How many pairs of neighbours differ by nearly the whole range, as they do across a wrap."""
    limit = JUMP * np.ptp(values[inside]) if inside.any() else 0
    known = np.where(inside, values, np.nan)
    return sum(int(np.sum(np.abs(np.diff(known, axis=axis)) > limit)) for axis in range(3))


def _without_wraps(file: ImageFile, field: Floats, brain: Bools) -> Floats:
    """Some scanners store a phase in Hz. A true field never jumps from its highest value to its lowest."""
    if _jump_count(field, ndimage.binary_erosion(brain)) < FEWEST_JUMPS:
        return field
    period = float(np.ptp(field))
    note("wrapped_field_map", f"{file.path.name} wraps round every {period:.0f} Hz, and is unwrapped.")
    return _unwrapped(field * (2 * np.pi / period), brain) * (period / (2 * np.pi))


def _unwrapped(phase: Floats, brain: Bools) -> Floats:
    """The scanner tunes itself to the brain, so the turn with the median nearest to 0 is the true one."""
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.array((phase + np.pi) % (2 * np.pi) - np.pi, mask=~brain)
    unwrapped: Floats = np.ma.filled(unwrap_phase(wrapped, rng=0), 0)
    unwrapped -= 2 * np.pi * np.rint(np.median(unwrapped[brain]) / (2 * np.pi))
    return unwrapped


def _continued(field: Floats, brain: Bools) -> Floats:
    """The median takes out the spikes that the brain's edge and its vessels leave."""
    nearest = tuple(ndimage.distance_transform_edt(~brain, return_distances=False, return_indices=True))
    filled = ndimage.median_filter(field[nearest], 3, mode="nearest")[nearest]
    smooth: Floats = np.where(
        brain, ndimage.gaussian_filter(filled, 0.5), ndimage.gaussian_filter(filled, 1.0)
    )
    return smooth
