"""Chooses nuisance regressors from a table of confounds, our own or fMRIPrep's."""

import difflib
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.runs import natural_order
from bayesbold.dataset.tables import column_key, is_missing, read_table
from bayesbold.errors import DataError
from bayesbold.in_memory import File
from bayesbold.notices import warn
from bayesbold.text import read_json

Confounds = Mapping[str, Floats]
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS_MM = 50.0
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_STRATEGIES = {
    "motion": MOTION,
    "motion24": tuple(name + expansion for expansion in _EXPANSIONS for name in MOTION),
    "wm_csf": ("white_matter", "csf"),
    "scrub": ("motion_outlier*",),
}
_MAY_BE_ABSENT = ("cosine00", "motion_outlier00", "non_steady_state_outlier00")
"""A run has these only if it needs them."""
COMPCOR_COMPONENTS = 6


def read_confounds(path: File, volumes: int) -> dict[str, Floats]:
    """The numeric columns of a table that has one row for each volume."""
    table = read_table(path)
    if len(table.lines) != volumes:
        raise DataError(f"{path}: it has {len(table.lines)} rows for {volumes} volumes")
    names = [
        name for name, cells in table.columns.items() if table.has_digits(name) or all(map(is_missing, cells))
    ]
    return {column_key(name): np.array(table.numbers(name)) for name in names}


def framewise_displacement(motion: Floats) -> Floats:
    """Power et al. (2012), in millimetres, from (volumes, 6). The first volume has none."""
    steps = np.abs(np.diff(motion, axis=0, prepend=np.nan))
    displacement: Floats = steps[:, :3].sum(axis=1) + HEAD_RADIUS_MM * steps[:, 3:].sum(axis=1)
    return displacement


def choose_confounds(table: Confounds, wanted: Sequence[str], source: str) -> dict[str, Floats]:
    """The columns that `wanted` names, by strategy, name or pattern, with no missing values."""
    chosen: dict[str, Floats] = {}
    for pattern in (each for name in wanted for each in _STRATEGIES.get(name, (_pattern(name),))):
        found = {name: values for name, values in table.items() if fnmatchcase(name, pattern)}
        if not found and (expanded := _expand(table, pattern)) is not None:
            found = {pattern: expanded}
        if not found and not any(fnmatchcase(name, pattern) and name != pattern for name in _MAY_BE_ABSENT):
            close = difflib.get_close_matches(pattern, [*table, *_STRATEGIES, "compcor"], n=1)
            raise DataError(
                f"{source}: there is no confound '{pattern}'" + "".join(f"; is it '{c}'?" for c in close)
            )
        chosen |= found
    return {name: _filled(name, values, source) for name, values in chosen.items()}


def compcor_columns(table: Confounds, path: Path | None) -> list[str]:
    """The first anatomical components of the combined mask. fMRIPrep 20.2 numbers those of CSF and WM before them."""
    names = [name for name in table if fnmatchcase(name, "a_comp_cor_*")]
    if path and (sidecar := path.with_suffix(".json")).exists():
        about = read_json(sidecar)
        if not (names := [name for name in names if about.get(name, {}).get("Mask") == "combined"]):
            raise DataError(
                f"{sidecar}: it lists no a_comp_cor component of the combined mask; name the columns"
            )
    elif path and names and "c_comp_cor_00" not in table:
        warn(
            "compcor_without_sidecar",
            f"{path.name} has no JSON file to tell the masks of its components, so the first ones are taken.",
        )
    # fMRIPrep high-pass filters before CompCor, so its cosines belong with the components.
    return [*(sorted(names, key=natural_order)[:COMPCOR_COMPONENTS] or ["a_comp_cor_00"]), "cosine*"]


def _pattern(name: str) -> str:
    """Spelt as the columns are, but for a range in brackets."""
    return "".join(
        part if part.startswith("[") else column_key(part) for part in re.split(r"(\[.*?\])", name)
    )


def _expand(table: Confounds, name: str) -> Floats | None:
    """fMRIPrep's derivatives and squares, for tables that lack them."""
    if name in table:
        return table[name]
    stem, _, expansion = name.rpartition("_")
    base = _expand(table, stem) if expansion in ("power2", "derivative1") else None
    if base is None:
        return None
    return base**2 if expansion == "power2" else np.diff(base, prepend=np.nan)


def _filled(name: str, values: Floats, source: str) -> Floats:
    """A missing value becomes the column's mean. Only the first row's is expected."""
    missing = np.isnan(values)
    if missing.all():
        raise DataError(f"{source}: the confound '{name}' has no values")
    if missing[1:].any():
        warn(
            "missing_confound_values",
            f"{source}: {missing.sum()} missing values of '{name}' are replaced by its mean.",
        )
    return np.where(missing, values[~missing].mean(), values)
