"""Reads a Z or t map that other software made."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Bools
from bayesbold.dataset.images import Volume, volume_of
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import warn

_T_TEST_INTENT = 3


@dataclass(frozen=True)
class StatisticMap:
    """A Z map, or with `dof` a t map."""

    name: str
    volume: Volume
    inside: Bools
    """Where it has data."""
    dof: float | None


def read_statistic_map(image: Any, name: str, dof: float | None) -> StatisticMap:
    """`dof` is the user's word that it is a t map."""
    volume = volume_of(image, name)
    inside = np.isfinite(volume.values) & (volume.values != 0)
    if not inside.any():
        raise DataError(f"{name}: the map is empty: every voxel is 0 or not finite")
    dof, values = _degrees_of_freedom(image.header, name, dof), volume.values[inside]
    if not values.std():
        raise DataError(f"{name}: the map has one value only, so it is no Z map")
    if np.abs(values).min() > 1 or values.min() > 0:
        warn(
            f"{Path(name).name} has no negative values, or none near 0. If it is thresholded, or no Z "
            "map, these results mean nothing."
        )
    return StatisticMap(name, volume, inside, dof)


def _degrees_of_freedom(header: Any, name: str, dof: float | None) -> float | None:
    """SPM states a t map's in the header's description; others use NIfTI's intent."""
    stated = re.search(r"SPM\{T_\[([0-9.]+)\]", str(header["descrip"]))
    is_t = int(header["intent_code"]) == _T_TEST_INTENT
    if dof is None and (stated or (is_t and header["intent_p1"] > 0)):
        dof = float(stated[1] if stated else header["intent_p1"])
        warn(
            f"{Path(name).name} is a t map with {dof:g} degrees of freedom by its header, and is converted to Z."
        )
    if dof is None and (is_t or re.search(r"(^|_)(tstat\d|spmT_|stat-t_)", Path(name).name)):
        raise UsageError(f"{name}: it looks like a t map; give its degrees of freedom with --dof")
    if dof is not None and not 0 < dof < np.inf:
        raise UsageError(f"the degrees of freedom must be a positive number, not {dof}")
    return dof
