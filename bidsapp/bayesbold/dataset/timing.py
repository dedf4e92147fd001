"""When each slice of each volume was acquired, on the events' clock."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.errors import DataError
from bayesbold.notices import warn

LONGEST_REPETITION = 60.0
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}


@dataclass(frozen=True)
class Timing:
    """A run's clock."""

    repetition_time: float
    volumes: int
    offsets: Floats
    """Seconds after a volume's start: one for each slice, or a single one for all."""
    slice_axis: int

    @property
    def frame_times(self) -> Floats:
        """Of the middle of the acquisition."""
        times: Floats = np.arange(self.volumes) * self.repetition_time + self.offsets.mean()
        return times


def read_timing(path: Path, image: Any, metadata: Mapping[str, Any], use_slice_times: bool) -> Timing:
    """From the sidecars, checked against the header."""
    unit = _SECONDS_PER_UNIT.get(int(image.header["xyzt_units"]) & 56, 1)
    repetition_time = _repetition_time(path, float(image.header["pixdim"][4]) * unit, metadata)
    direction = metadata.get("SliceEncodingDirection")
    if direction not in (None, "i", "j", "k", "i-", "j-", "k-"):
        raise DataError(f"{path}: SliceEncodingDirection is {direction!r}, not i, j or k with an optional -")
    header_axis = image.header.get_dim_info()[2]
    axis = "ijk".index(direction[0]) if direction else 2 if header_axis is None else int(header_axis)
    if "SliceTiming" in metadata and use_slice_times and not metadata.get("SliceTimingCorrected"):
        offsets = _slice_times(path, metadata["SliceTiming"], image.shape[axis], repetition_time)
        offsets = offsets[::-1] if direction and direction.endswith("-") else offsets
    else:
        offsets = _one_offset(path, metadata, repetition_time)
    return Timing(repetition_time, image.shape[3], offsets, axis)


def surface_timing(path: Path, volumes: int, in_header: float | None, metadata: Mapping[str, Any]) -> Timing:
    """Vertices lie in no slice. A CIFTI file's series always starts at 0, so only the sidecar tells the start."""
    repetition_time = _repetition_time(path, in_header, metadata)
    return Timing(repetition_time, volumes, _one_offset(path, metadata, repetition_time), slice_axis=0)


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
    if "VolumeTiming" in metadata:
        raise DataError(
            f"{path}: VolumeTiming is not supported; the noise model needs a fixed RepetitionTime"
        )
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
