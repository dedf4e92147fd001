"""Whether a group's maps, variances and covariates can be what they claim to be."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.notices import Notice
from bayesbold.robust import robust_sd
from bayesbold.text import listed

LEAST_SCATTER = 0.5
"""Of the stated variance. Subjects differ by their noise and by more, so the ratio is 1 or above."""
FAR_SDS = 8.0
DECIDING_SHARE = 0.75
"""Of a covariate's sum of squares."""
STRAY_SHARE = 0.001
"""Of the values. Interpolation can leave a few with the other sign."""
_FEWEST_VOXELS = 100


def check_variances(effects: Floats, variances: Floats, design: Floats) -> list[Notice]:
    """Warn if the maps scatter far less than their variances say. Both are (subjects, voxels), NaN for no data."""
    is_covered = np.isfinite(effects).all(axis=0)
    if is_covered.sum() < _FEWEST_VOXELS:
        return []
    # Each subject's own scale, so that a very noisy one does not stand for all.
    errors = np.sqrt(np.median(variances[:, is_covered], axis=1, keepdims=True))
    scaled = effects[:, is_covered] / errors
    basis = np.linalg.qr(design / errors)[0]
    squares = np.sum((scaled - basis @ (basis.T @ scaled)) ** 2, axis=0)
    stated = np.mean(variances[:, is_covered] / errors**2, axis=0)
    median_chi_square = special.chdtri(len(design) - design.shape[1], 0.5)
    ratio = np.median(squares / stated) / median_chi_square
    if ratio >= LEAST_SCATTER:
        return []
    text = (
        f"The variances are about {1 / max(ratio, 1e-12):.2g} times larger than the maps' scatter allows, as SPM's "
        "ResMS or a standard error can be. They are left out. Give the variances of "
        "the effects themselves, such as FSL's varcope."
    )
    return [Notice("variances_of_another_scale", text)]


def check_covariates(names: Sequence[str], columns: Mapping[str, Floats]) -> list[Notice]:
    """Name the subjects whose value lies so far out that they decide a slope alone."""
    notices = []
    for column, values in columns.items():
        deviations = values - np.median(values)
        spread = robust_sd(deviations)
        if len(np.unique(values)) <= 2 or not spread:
            continue
        is_far = np.abs(deviations) > FAR_SDS * spread
        if np.sum(deviations[is_far] ** 2) > DECIDING_SHARE * np.sum(deviations**2):
            far = listed(names[subject] for subject in np.flatnonzero(is_far).tolist())
            text = (
                f"In '{column}', {far} lies so far from the other subjects that it alone decides the slope. If the "
                "value is a code for a missing one, such as -999, correct it or leave the subject out."
            )
            notices.append(Notice("outlying_covariate", text))
    return notices


def has_one_sign(effects: Floats) -> bool:
    """Whether (subjects, voxels) lie about another value than 0, as accuracies do. NaN marks no data."""
    known = effects[np.isfinite(effects)]
    return (
        effects.shape[1] >= _FEWEST_VOXELS
        and float(min(np.mean(known < 0), np.mean(known > 0))) < STRAY_SHARE
    )
