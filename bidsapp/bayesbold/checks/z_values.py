"""Whether a map's values can be those of a Z map: of both signs, with noise of sd 1."""

from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.checks.smoothness import WARN_FWHM
from bayesbold.dataset.zmaps import GIVE_Z
from bayesbold.domain import Domain
from bayesbold.domain.smoothness import FEWEST_VOXELS, noise_sd
from bayesbold.errors import DataError
from bayesbold.notices import Notice
from bayesbold.robust import robust_sd

USUAL_SD = (0.65, 1.6)
POSSIBLE_SD = (0.4, 3.0)


def check_z_values(name: str, lattice: Domain, z: Floats, fwhm_voxels: float) -> list[Notice]:
    """Refuse what cannot be a Z map, and warn of what hardly is."""
    return [*_check_signs(name, z), *_check_width(name, lattice, z, fwhm_voxels)]


def _check_signs(name: str, z: Floats) -> list[Notice]:
    is_one_sided = z.min() > 0 or z.max() < 0
    # Noise that comes this near to 0 in a Z map also crosses it.
    if is_one_sided and z.size >= FEWEST_VOXELS and np.mean(np.abs(z) < 0.5) > 0.05:
        raise DataError(
            f"{name}: it is no Z map, for its values come near 0 but have one sign, like those of an F, p or squared "
            f"map; {GIVE_Z}"
        )
    if not is_one_sided and np.abs(z).min() <= 1:
        return []
    text = (
        f"{Path(name).name} has values of one sign only, or none near 0. If it is thresholded, or no Z map, these "
        "results mean nothing."
    )
    return [Notice("thresholded_map", text)]


def _check_width(name: str, lattice: Domain, z: Floats, fwhm_voxels: float) -> list[Notice]:
    if z.size < FEWEST_VOXELS:
        return []
    # Signal widens the values, and smoothness narrows their differences. Each limit takes the safer of the two.
    spread = float(robust_sd(z - np.median(z)))
    sd = spread if spread < 1 else max(1.0, min(spread, noise_sd(lattice, z)))
    is_smoothed_z = sd < 1 and fwhm_voxels > WARN_FWHM and sd * fwhm_voxels**1.5 > 0.4
    if not POSSIBLE_SD[0] < sd < POSSIBLE_SD[1] and not is_smoothed_z:
        raise DataError(f"{name}: it is no Z map, for its noise has an sd of {sd:.2g} and not 1; {GIVE_Z}")
    if USUAL_SD[0] < sd < USUAL_SD[1]:
        return []
    text = f"The noise of {Path(name).name} has an sd of {sd:.2g}, where a Z map's has 1. If it is no Z map, {GIVE_Z}."
    return [Notice("odd_z_scale", text)]
