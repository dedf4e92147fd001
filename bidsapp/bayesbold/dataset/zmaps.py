"""Reads a Z or t map that other software made, and refuses a map that says it is something else."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.brikhead import AFNIImage

from bayesbold.arrays import Bools, Float32s
from bayesbold.dataset.images import Volume, volume_of
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import warn
from bayesbold.text import listed

GIVE_Z = "give the unthresholded Z or t map, such as FSL's zstat1 or SPM's spmT_0001"
LEAST_CAP = 8.3
"""Where a tail probability leaves double precision, and software starts to write infinity."""
_AFNI_EXTENSION = 4
_INTENTS = {
    2: "correlation",
    3: "t",
    4: "F",
    5: "Z",
    6: "chi-squared",
    22: "p",
    23: "log p",
    24: "log p",
    1001: "effect",
}
GIFTI_KINDS = {
    "TTEST": "t",
    "FTEST": "F",
    "ZSCORE": "Z",
    "CORREL": "correlation",
    "PVAL": "p",
    "ESTIMATE": "effect",
}
_AFNI_KINDS = {"Ttest": "t", "Ftest": "F", "Zscore": "Z", "Correl": "correlation", "Chisq": "chi-squared"}
_SPM_KINDS = {
    r"SPM\{T_\[([0-9.]+)\]": "t",
    r"SPM\{F": "F",
    r"^(SPM [Cc]ontrast|Contrast \d+:|spm_spm:beta)": "effect",
}
_OTHER_NAMES = r"(^|_)(con_\d|beta_\d|(var)?cope\d|pe\d|spmF_|z?fstat\d|stat-(effect|variance|p|F)_)"


@dataclass(frozen=True)
class StatisticMap:
    """A Z map, or with `dof` a t map."""

    name: str
    volume: Volume
    inside: Bools
    """Where it has data."""
    dof: float | None


def read_statistic_map(image: Any, name: str, dof: float | None, choice: str | None = None) -> StatisticMap:
    """`dof` is the user's word that it is a t map. `choice` picks one of several volumes, by number or label."""
    index = chosen_volume(image, name, choice)
    kind, stated_dof = declared_kind(image, index)
    volume = volume_of(image, name, index)
    values, inside, dof = checked_statistic(volume.values, name, dof, kind, stated_dof)
    return StatisticMap(name, Volume(values, volume.grid), inside, dof)


def checked_statistic(
    stored: Float32s, name: str, dof: float | None, kind: str | None, stated_dof: float | None = None
) -> tuple[Float32s, Bools, float | None]:
    """An image's finite values, where it has data, and its degrees of freedom if it is a t map."""
    short = Path(name).name
    if kind == "F" and np.sum(stored < 0) > 0.1 * np.sum(stored > 0):
        # No F is negative. A volume that is cut from an AFNI bucket keeps the header of the bucket's first.
        if dof is None:
            raise DataError(
                f"{name}: its header declares F values, but some are negative; if it is a t map, give its degrees of "
                "freedom with --dof"
            )
        kind = "t"
    if kind not in (None, "t", "Z"):
        raise DataError(f"{name}: it is no Z map, for its header declares {kind} values; {GIVE_Z}")
    values, inside = _capped(stored, short), ~_background(stored)
    if not inside.any():
        raise DataError(f"{name}: the map is empty: every voxel is 0 or not finite")
    if not values[inside].std():
        raise DataError(f"{name}: the map has one value only, so it is no Z map; {GIVE_Z}")
    if dof is None and stated_dof:
        dof = stated_dof
        warn(
            "t_map_converted",
            f"{short} is a t map with {dof:g} degrees of freedom by its header, and is converted to Z.",
        )
    if dof is None and (kind == "t" or re.search(r"(^|_)(tstat\d|spmT_|stat-t_)", short)):
        raise UsageError(f"{name}: it looks like a t map; give its degrees of freedom with --dof")
    if dof is not None and not 0 < dof < np.inf:
        raise UsageError(f"the degrees of freedom must be a positive number, not {dof}")
    if re.search(_OTHER_NAMES, short):
        warn(
            "map_of_another_kind",
            f"By its name, {short} is no signed Z map. If it is not, these results mean nothing: {GIVE_Z}.",
        )
    return values, inside, dof


def _afni_attribute(image: Any, attribute: str, separator: str) -> list[str]:
    """One entry for each volume. AFNI breaks a long string into several quoted ones."""
    if isinstance(image, AFNIImage):
        return (
            str(image.header.info.get(attribute, "")).split(separator)
            if attribute in image.header.info
            else []
        )
    for extension in getattr(image.header, "extensions", ()):
        text = extension.content.decode("latin-1") if extension.get_code() == _AFNI_EXTENSION else ""
        if found := re.search(rf'atr_name="{attribute}"[^>]*>(.*?)</AFNI_atr>', text, re.S):
            return "".join(re.findall('"([^"]*)"', found[1])).split(separator)
    return []


def chosen_volume(image: Any, name: str, choice: str | None) -> int:
    """The index of the volume that the user picked, by number or by AFNI's label."""
    return chosen_index(
        int(np.prod(image.shape[3:])), _afni_attribute(image, "BRICK_LABS", "~"), name, choice
    )


def chosen_index(count: int, labels: list[str], name: str, choice: str | None) -> int:
    """The same among so many maps, which may have labels."""
    if choice is None and count == 1:
        return 0
    if choice is not None and choice in labels[:count]:
        return labels.index(choice)
    if choice is not None and choice.isdecimal() and int(choice) < count:
        return int(choice)
    names = (
        listed((f"{index} ({label})" for index, label in enumerate(labels[:count])), 30)
        or f"0 to {count - 1}"
    )
    cause = f"it holds {count} volumes" if choice is None else f"it has no volume '{choice}'"
    raise UsageError(f"{name}: {cause}; pick one with --volume: {names}")


def declared_kind(image: Any, index: int) -> tuple[str | None, float | None]:
    """The kind of statistic, and a t map's degrees of freedom: by AFNI's attributes, SPM's text or NIfTI's intent."""
    header, symbols = image.header, _afni_attribute(image, "BRICK_STATSYM", ";")
    if index < len(symbols):
        symbol, _, parameters = symbols[index].partition("(")
        kind = _AFNI_KINDS.get(symbol, "effect" if symbol == "none" else symbol)
        return kind, float(parameters.rstrip(")")) if kind == "t" else None
    if isinstance(image, AFNIImage):
        return None, None
    for pattern, kind in _SPM_KINDS.items():
        if found := re.search(pattern, header["descrip"].item().decode("latin-1")):
            return kind, float(found[1]) if kind == "t" else None
    intent = _INTENTS.get(int(header.get("intent_code", 0)))
    return intent, float(header["intent_p1"]) if intent == "t" and header["intent_p1"] > 0 else None


def _background(values: Float32s) -> Bools:
    """Zeros, NaN, and any other value that fills the corners, as 0 does after a scaling to integers."""
    background: Bools = np.isnan(values) | (np.abs(values) < 1e-10)
    if values.ndim == 1:
        return background
    corners = values[np.ix_(*[[0, -1]] * 3)].ravel()
    for value in np.unique(corners[~np.isnan(corners)]):
        if np.sum(corners == value) > 4 and np.mean(is_same := values == value) > 0.05:
            background |= is_same
    return background


def _capped(values: Float32s, name: str) -> Float32s:
    infinite = np.isinf(values) & ~_background(values)
    if not infinite.any():
        return values
    cap = float(np.max(np.abs(values), where=np.isfinite(values) & ~_background(values), initial=LEAST_CAP))
    warn("infinite_values", f"{name} has {infinite.sum():,} infinite values, which are taken as ±{cap:.3g}.")
    return np.clip(values, -cap, cap)
