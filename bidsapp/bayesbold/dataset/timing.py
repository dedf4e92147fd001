"""When each slice of each volume was acquired, on the events' clock."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.errors import DataError
from bayesbold.notices import note, warn

LONGEST_REPETITION = 60.0
T1_SECONDS = (0.8, 1.5, 4.0)
"""About those of white matter, grey matter and cerebrospinal fluid."""
_EVEN = 0.005
_FAINT_RECOVERY = 1e-3
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}


@dataclass(frozen=True)
class Timing:
    """A run's clock."""

    repetition_time: float
    """Under VolumeTiming, the mean time from one volume to the next."""
    volumes: int
    offsets: Floats
    """Seconds after a volume's start: one for each slice, or a single one for all."""
    slice_axis: int
    volume_timing: Floats | None = None
    """Each volume's start, if the sidecar lists them."""
    flip_degrees: float = 90.0

    @property
    def starts(self) -> Floats:
        return (
            np.arange(self.volumes) * self.repetition_time
            if self.volume_timing is None
            else self.volume_timing
        )

    @property
    def frame_times(self) -> Floats:
        """Of the middle of the acquisition."""
        times: Floats = self.starts + self.offsets.mean()
        return times

    @property
    def seconds(self) -> float:
        """When the run ends."""
        return float(self.starts[0] + self.volumes * self.repetition_time)

    @property
    def is_even(self) -> bool:
        return bool(np.allclose(np.diff(self.starts), self.repetition_time, rtol=_EVEN))

    @property
    def recovery(self) -> dict[str, Floats]:
        """Confounds for uneven gaps: the longer tissue has rested since its last pulse, the brighter it is."""
        if self.is_even:
            return {}
        magnetisation = np.ones((self.volumes, len(T1_SECONDS)))
        for volume, gap in enumerate(np.diff(self.starts), 1):
            after_pulse = magnetisation[volume - 1] * np.cos(np.radians(self.flip_degrees))
            magnetisation[volume] = 1 - (1 - after_pulse) * np.exp(-gap / np.array(T1_SECONDS))
        varying = [course for course in magnetisation.T if np.ptp(course) > _FAINT_RECOVERY]
        return {f"t1_recovery_{number}": course - course.mean() for number, course in enumerate(varying, 1)}


def read_timing(path: Path, image: Any, metadata: Mapping[str, Any], use_slice_times: bool) -> Timing:
    """From the sidecars, checked against the header."""
    unit = _SECONDS_PER_UNIT.get(int(image.header["xyzt_units"]) & 56, 1)
    timing = timing_without_slices(path, image.shape[3], float(image.header["pixdim"][4]) * unit, metadata)
    direction = metadata.get("SliceEncodingDirection")
    if direction not in (None, "i", "j", "k", "i-", "j-", "k-"):
        raise DataError(f"{path}: SliceEncodingDirection is {direction!r}, not i, j or k with an optional -")
    header_axis = image.header.get_dim_info()[2]
    axis = "ijk".index(direction[0]) if direction else 2 if header_axis is None else int(header_axis)
    offsets = timing.offsets
    if "SliceTiming" in metadata and use_slice_times and not metadata.get("SliceTimingCorrected"):
        offsets = _slice_times(path, metadata["SliceTiming"], image.shape[axis], timing.repetition_time)
        offsets = offsets[::-1] if direction and direction.endswith("-") else offsets
    return replace(timing, offsets=offsets, slice_axis=axis)


def timing_without_slices(
    path: Path, volumes: int, in_header: float | None, metadata: Mapping[str, Any]
) -> Timing:
    """As for a surface. A CIFTI file's series always starts at 0, so only the sidecar tells the start."""
    if "VolumeTiming" not in metadata:
        repetition_time = _repetition_time(path, in_header, metadata)
        return Timing(repetition_time, volumes, _one_offset(path, metadata, repetition_time), slice_axis=0)
    starts = _volume_timing(path, metadata["VolumeTiming"], volumes)
    gaps = np.diff(starts)
    # Beside VolumeTiming, BIDS accepts AcquisitionDuration too, which may be the whole run's.
    keys = [key for key in ("FrameAcquisitionDuration", "AcquisitionDuration") if key in metadata]
    duration = min([gaps.min(), *(_number(path, metadata, key) for key in keys)])
    flip_degrees = _number(path, metadata, "FlipAngle") if "FlipAngle" in metadata else 90.0
    return Timing(float(gaps.mean()), volumes, _one_offset(path, metadata, duration), 0, starts, flip_degrees)


def _volume_timing(path: Path, stated: Any, volumes: int) -> Floats:
    if not isinstance(stated, list) or not all(isinstance(time, int | float) for time in stated):
        raise DataError(f"{path}: VolumeTiming must be a list of numbers")
    if len(stated) != volumes or volumes < 2:
        raise DataError(
            f"{path}: VolumeTiming has {len(stated)} entries for {volumes} volumes; list each one's start"
        )
    starts = np.array(stated, float)
    if not (starts[0] >= 0 and (np.diff(starts) > 0).all() and np.isfinite(starts[-1])):
        raise DataError(f"{path}: VolumeTiming must rise from one volume to the next, from 0 or more")
    if np.median(np.diff(starts)) > LONGEST_REPETITION:
        raise DataError(f"{path}: VolumeTiming ends at {starts[-1]:g}; BIDS wants seconds, not milliseconds")
    if starts[0]:
        note(
            "late_first_volume",
            f"{path.name}: its VolumeTiming starts at {starts[0]:g} s, and the events are read on that clock. If they "
            f"count from the first volume, use --set design.onset_shift_seconds={starts[0]:g}.",
        )
    return starts


def _one_offset(path: Path, metadata: Mapping[str, Any], repetition_time: float) -> Floats:
    if metadata.get("SliceTimingCorrected") and "StartTime" in metadata:
        return np.array([_number(path, metadata, "StartTime")])
    return np.array([_middle_of_acquisition(path, metadata, repetition_time)])


def _number(path: Path, metadata: Mapping[str, Any], key: str) -> float:
    value = metadata[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value):
        raise DataError(f"{path}: {key} in its sidecar is {value!r}, not a number")
    return float(value)


def _repetition_time(path: Path, in_header: float | None, metadata: Mapping[str, Any]) -> float:
    if "RepetitionTime" not in metadata:
        raise DataError(f"{path}: no sidecar gives its RepetitionTime")
    seconds = _number(path, metadata, "RepetitionTime")
    if not 0 < seconds <= LONGEST_REPETITION:
        raise DataError(f"{path}: RepetitionTime is {seconds:g}; BIDS wants seconds, not milliseconds")
    if in_header is not None and not abs(in_header - seconds) < 1e-3 * seconds:
        warn(
            "conflicting_repetition_time",
            f"{path.name}: the header's repetition time is {in_header:g} s and the sidecar's is {seconds:g} s. "
            "The sidecar's is used.",
        )
    return seconds


def _slice_times(path: Path, stated: Any, slices: int, repetition_time: float) -> Floats:
    if not isinstance(stated, list) or not all(isinstance(time, int | float) for time in stated):
        raise DataError(f"{path}: SliceTiming must be a list of numbers")
    if len(stated) != slices:
        raise DataError(f"{path}: SliceTiming has {len(stated)} entries for {slices} slices")
    times = np.array(stated, float)
    if not ((times >= 0) & (times <= repetition_time)).all():
        raise DataError(f"{path}: SliceTiming must be in seconds, between 0 and {repetition_time:g}")
    return times


def _middle_of_acquisition(path: Path, metadata: Mapping[str, Any], repetition_time: float) -> float:
    """A sparse sequence acquires in the first part of each repetition only."""
    stated = metadata.get("SliceTiming")
    if isinstance(stated, list) and stated and all(isinstance(time, int | float) for time in stated):
        middle = (min(stated) + max(stated)) / 2
        if 0 <= middle <= repetition_time:
            return float(middle)
    delay = _number(path, metadata, "DelayTime") if "DelayTime" in metadata else 0.0
    if not 0 <= delay < repetition_time:
        raise DataError(f"{path}: DelayTime must be in seconds, between 0 and {repetition_time:g}")
    return (repetition_time - delay) / 2
