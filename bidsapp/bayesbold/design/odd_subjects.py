"""Names the subjects whose maps are at another scale than the rest, or far from them."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.notices import warn
from bayesbold.text import listed

OTHER_SCALE = 4.0
FAR = 4.0
"""In robust sds over the subjects."""
_LEAST_SPREAD = 0.1
"""Of the subjects' log distances, and of their correlations."""


def check_subjects(names: Sequence[str], effects: Floats) -> dict[str, Floats]:
    """Warns, and returns each subject's figures. `effects` is (subjects, voxels), with NaN for no data."""
    typical = np.nanmedian(effects, axis=0)
    has_data = np.isfinite(effects)
    counts, filled = np.maximum(has_data.sum(axis=1), 1), np.where(has_data, effects, 0)
    sizes = np.array(
        [
            np.median(np.abs(own[kept])) if kept.any() else 0
            for own, kept in zip(effects, has_data, strict=True)
        ]
    )
    scales = sizes / (np.median(sizes) or 1)
    distances = np.sqrt(((filled - typical * has_data) ** 2).sum(axis=1) / counts)
    others = np.nansum(np.sign(effects), axis=0) - np.sign(filled)
    agreements = np.array([_correlation(*each) for each in zip(filled, others * has_data, strict=True)])
    is_scaled = (scales > OTHER_SCALE) | (scales < 1 / OTHER_SCALE)
    is_far = (_robust_z(np.log(distances + 1e-30)) > FAR) | (
        (_robust_z(agreements) < -FAR) & (agreements < 0)
    )
    if scaled := [
        f"{name} ({scale:.2g} times)"
        for name, scale, odd in zip(names, scales, is_scaled, strict=True)
        if odd
    ]:
        warn(f"The maps of {listed(scaled, 20)} are at another scale than the rest. Check their units.")
    if far := [name for name, odd in zip(names, is_far & ~is_scaled, strict=True) if odd]:
        warn(
            f"The maps of {listed(far, 20)} lie far from the rest. Check their motion, registration and sign."
        )
    return {"relative_scale": scales, "agreement": agreements}


def _correlation(first: Floats, second: Floats) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def _robust_z(values: Floats) -> Floats:
    deviations: Floats = values - np.median(values)
    return deviations / max(1.48 * float(np.median(np.abs(deviations))), _LEAST_SPREAD)
