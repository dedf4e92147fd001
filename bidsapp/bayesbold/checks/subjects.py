"""Whether some subjects' maps are at another scale than the rest, or far from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.notices import Notice
from bayesbold.robust import robust_sd
from bayesbold.text import listed

OTHER_SCALE = 4.0
FAR = 4.0
"""In robust sds over the subjects."""
_LEAST_SPREAD = 0.1
"""Of the subjects' log distances, and of their correlations. In a cohort that is very alike, nobody is far."""


@dataclass(frozen=True)
class SubjectFigures:
    """How each subject's map stands to the others. Each array is (subjects,)."""

    relative_scale: Floats
    """The map's median size over the median subject's."""
    distance: Floats
    """The root mean square of its difference from the median map."""
    agreement: Floats
    """Its correlation with the other subjects' signs."""


def compare_subjects(effects: Floats) -> SubjectFigures:
    """`effects` is (subjects, voxels), with NaN for no data."""
    has_data = np.isfinite(effects)
    filled = np.where(has_data, effects, 0)
    sizes = np.array([_median_size(effect) for effect in effects])
    differences = filled - np.nanmedian(effects, axis=0) * has_data
    distances = np.sqrt((differences**2).sum(axis=1) / np.maximum(has_data.sum(axis=1), 1))
    # Signs, since one subject at another scale would otherwise stand for all the others.
    signs_of_others = (np.nansum(np.sign(effects), axis=0) - np.sign(filled)) * has_data
    agreements = [_correlation(own, others) for own, others in zip(filled, signs_of_others, strict=True)]
    return SubjectFigures(sizes / (np.median(sizes) or 1), distances, np.array(agreements))


def check_subjects(names: Sequence[str], figures: SubjectFigures, design: Floats) -> list[Notice]:
    """Name the odd subjects. A single case, which has a column of the design to itself, is meant to differ."""
    is_single_case = np.sum(np.linalg.qr(design)[0] ** 2, axis=1) > 1 - 1e-6
    scales = figures.relative_scale
    is_scaled = (scales > OTHER_SCALE) | (scales < 1 / OTHER_SCALE)
    is_distant = _robust_z(np.log(figures.distance + 1e-30)) > FAR
    is_opposite = (_robust_z(figures.agreement) < -FAR) & (figures.agreement < 0)
    scaled = [
        f"{names[subject]} ({scales[subject]:.2g} times)" for subject in np.flatnonzero(is_scaled).tolist()
    ]
    far = [
        names[subject]
        for subject in np.flatnonzero((is_distant | is_opposite) & ~is_scaled & ~is_single_case).tolist()
    ]
    notices = []
    if scaled:
        text = f"The maps of {listed(scaled, 20)} are at another scale than the rest. Check their units."
        notices.append(Notice("subject_scale", text))
    if far:
        text = (
            f"The maps of {listed(far, 20)} lie far from the rest. Check their motion, registration and sign."
        )
        notices.append(Notice("outlying_subject", text))
    return notices


def _median_size(effect: Floats) -> float:
    known = effect[np.isfinite(effect)]
    return float(np.median(np.abs(known))) if known.size else 0.0


def _correlation(first: Floats, second: Floats) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def _robust_z(values: Floats) -> Floats:
    deviations: Floats = values - np.median(values)
    return deviations / max(float(robust_sd(deviations)), _LEAST_SPREAD)
