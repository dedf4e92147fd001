"""Tells when taking out the shared noise has taken a response with it.

A wide response spills into the quiet voxels. If it also varies from trial to trial, it looks like shared noise there.
"""

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.first_level.profile import Profile
from bayesbold.plugin import Estimate
from bayesbold.refinement.choice import Choice

LEAST_KEPT_IN_AREAS = 0.9
OBVIOUS_T = 6.0
LEAST_KEPT_IN_OBVIOUS = 0.7
"""Voxels that are chosen for their uncleaned t hold more than their share of noise, and should lose some."""
_FEWEST_VOXELS = 10


def weakened_areas(profile: Profile, choice: Choice) -> Floats | None:
    """(voxels,): the signs of the significant areas, if they have lost too much of their effect."""
    signs = np.sign(_at(profile.effects, choice.of_voxels)) * choice.is_in_area
    return (
        signs if signs.any() and _kept_share(profile, choice.of_voxels, signs) < LEAST_KEPT_IN_AREAS else None
    )


def erased_areas(profile: Profile, plain: Estimate, lag_numbers: Ints) -> Floats | None:
    """Likewise for what was obvious before, at any of these lags. It may have lost too much to be significant."""
    t = profile.uncleaned_effects[:, lag_numbers] / np.sqrt(plain.variance)[:, None]
    best = np.abs(t).argmax(axis=1)
    peaks = _at(t, best)
    signs = np.sign(peaks) * (np.abs(peaks) > OBVIOUS_T)
    if np.count_nonzero(signs) < _FEWEST_VOXELS:
        return None
    return signs if _kept_share(profile, lag_numbers[best], signs) < LEAST_KEPT_IN_OBVIOUS else None


def _at(values: Floats, columns: Ints) -> Floats:
    """Each voxel's value in its own column."""
    own: Floats = values[np.arange(len(values)), columns]
    return own


def _kept_share(profile: Profile, lag_numbers: Ints, signs: Floats) -> float:
    weights = signs / np.sqrt(_at(profile.variances, lag_numbers))
    kept = weights @ _at(profile.effects, lag_numbers)
    return float(kept / (weights @ _at(profile.uncleaned_effects, lag_numbers)))
