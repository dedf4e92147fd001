"""Whether a series is a plain BOLD run: no phase image, and not filtered in time."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.notices import Notice

_OTHER_PARTS = {"P": "phase", "PHASE": "phase", "REAL": "real", "IMAGINARY": "imaginary"}
WRAPPING_SHARE = 0.08
"""Outside the head a phase is random, and a quarter of its changes pass half of its range."""
EMPTY_BAND = 0.03
"""Of the power in the lower bands. Even with a lag-1 correlation of 0.9, unfiltered noise keeps three times as much."""
_BANDS = 8
_VOXELS = 500
_FEWEST_VOLUMES = 48


def stated_part(metadata: Mapping[str, Any]) -> str | None:
    """Which part of the complex signal a sidecar says that the series holds, unless that is the magnitude."""
    image_type = metadata.get("ImageType")
    # The first two values say whether the image is original and primary.
    words = [str(word).upper() for word in image_type[2:]] if isinstance(image_type, list) else []
    words.append(str(metadata.get("ComplexImageComponent")).upper())
    if {"M", "MAGNITUDE"} & set(words):
        return None
    return next((_OTHER_PARTS[word] for word in words if word in _OTHER_PARTS), None)


def looks_like_phase(volumes: Sequence[Float32s]) -> bool:
    """From a few volumes that follow each other. All pairs must wrap, since one damaged volume can jump as far."""
    shares = []
    for before, after in pairwise(volumes):
        low, high = float(after.min()), float(after.max())
        has_offset = low > 0.05 * high
        shares.append(0.0 if has_offset else np.mean(np.abs(after - before) > (high - low) / 2))
    return bool(shares) and min(shares) > WRAPPING_SHARE


def check_filtering(run: str, signal: Float32s, repetition_time: float) -> list[Notice]:
    """Warn if a band of frequencies is missing from (time, voxels). Its volumes then repeat each other."""
    if len(signal) < _FEWEST_VOLUMES:
        return []
    sample = signal[:, :: -(-signal.shape[1] // _VOXELS)]
    power = np.abs(np.fft.rfft(sample * np.hanning(len(sample))[:, None], axis=0)) ** 2
    # Medians, so that the task's own frequencies do not count. The lowest band holds the drift.
    bands = np.array([np.median(band, axis=0) for band in np.array_split(power, _BANDS)])[1:]
    shares = np.median(bands / np.maximum(bands[:2].min(axis=0), 1e-30), axis=1)
    if shares.min() >= EMPTY_BAND:
        return []
    hertz = (1.5 + np.argmax(shares < EMPTY_BAND)) / _BANDS / (2 * repetition_time)
    text = (
        f"{run} looks filtered in time: it has next to no noise around {hertz:.2g} Hz. Its volumes then count for "
        "more than they are worth, so the result has no error rate and nothing is ruled out. Give the unfiltered run."
    )
    return [Notice("filtered_in_time", text, voids_error_rate=True, forbids_ruling_out=True)]
