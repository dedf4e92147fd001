"""Chooses nuisance regressors from a table of confounds, our own or fMRIPrep's."""

import difflib
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.tables import column_key, is_missing, read_table
from bayesbold.errors import DataError
from bayesbold.notices import warn

Confounds = Mapping[str, Floats]
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS_MM = 50.0
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_STRATEGIES = {
    "motion": MOTION,
    "motion24": tuple(name + expansion for expansion in _EXPANSIONS for name in MOTION),
    "wm_csf": ("white_matter", "csf"),
    # fMRIPrep high-pass filters before CompCor, so its cosines belong with the components.
    "compcor": ("a_comp_cor_0[0-5]", "cosine*"),
    "scrub": ("motion_outlier*",),
}
_MAY_BE_ABSENT = ("cosine*", "motion_outlier*", "non_steady*", "non_steady_state_outlier*")


def read_confounds(path: Path, volumes: int) -> dict[str, Floats]:
    """The numeric columns of a table that has one row for each volume."""
    table = read_table(path)
    if len(table.lines) != volumes:
        raise DataError(f"{path}: it has {len(table.lines)} rows for {volumes} volumes")
    # A column of remarks has no digits. A column of numbers with a slip in it is an error.
    names = [
        name
        for name, cells in table.columns.items()
        if any(cell[-1:].isdigit() for cell in cells) or all(map(is_missing, cells))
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
    for pattern in (each for name in wanted for each in _STRATEGIES.get(name, (column_key(name),))):
        found = {name: values for name, values in table.items() if fnmatchcase(name, pattern)}
        if not found and (expanded := _expand(table, pattern)) is not None:
            found = {pattern: expanded}
        if not found and pattern not in _MAY_BE_ABSENT:
            close = difflib.get_close_matches(pattern, [*table, *_STRATEGIES], n=1)
            raise DataError(
                f"{source}: there is no confound '{pattern}'" + "".join(f"; is it '{c}'?" for c in close)
            )
        chosen |= found
    return {name: _filled(name, values, source) for name, values in chosen.items()}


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
        warn(f"{source}: {missing.sum()} missing values of '{name}' are replaced by its mean.")
    return np.where(missing, values[~missing].mean(), values)
