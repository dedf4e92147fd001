"""Covariates from participants.tsv, joined by `participant_id` and never by the order of its rows."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from bayesbold.arrays import Array, Floats
from bayesbold.dataset.spelling import one_spelling, warn_of_near_twins
from bayesbold.dataset.tables import TextTable, is_missing, read_table
from bayesbold.errors import DataError
from bayesbold.text import listed


def participant_rows(path: Path, subjects: Sequence[str]) -> TextTable:
    """In the order of `subjects`."""
    table = read_table(path, required=("participant_id",))
    identifiers = [cell.removeprefix("sub-") for cell in table.texts("participant_id")]
    if unclear := [f"sub-{subject}" for subject in subjects if identifiers.count(subject) != 1]:
        raise DataError(f"{path}: it must have exactly one row for {listed(unclear)}")
    return table.rows([identifiers.index(subject) for subject in subjects])


def participant_column(table: TextTable, name: str, preferred: Collection[str] = ()) -> Array:
    """Numbers, or text with each level spelt in one way. A missing value is an error."""
    is_numeric = _is_numeric(table, name)
    missing = np.isnan(table.numbers(name)) if is_numeric else np.array([*map(is_missing, table.texts(name))])
    if missing.any():
        absent = listed(
            f"sub-{each.removeprefix('sub-')}" for each in np.array(table.texts("participant_id"))[missing]
        )
        raise DataError(
            f"{table.path}: '{name}' is missing for {absent}; fill it in, or choose subjects with --participant-label"
        )
    spelling = one_spelling(table.texts(name), preferred, name)
    return np.array(table.numbers(name) if is_numeric else [spelling[cell] for cell in table.texts(name)])


def read_covariates(path: Path, names: Sequence[str], subjects: Sequence[str]) -> dict[str, Floats]:
    """Centred columns. A column of text gives one for each of its levels but the first, named `<column> <level>`."""
    table = participant_rows(path, subjects)
    columns: dict[str, Floats] = {}
    for name in names:
        values = participant_column(table, name)
        own = {name: values} if values.dtype.kind == "f" else _dummies(table, name, values)
        if not any(np.ptp(values) for values in own.values()):
            raise DataError(f"{path}: '{name}' is the same for every subject")
        columns |= own
    return {name: values - values.mean() for name, values in columns.items()}


def _is_numeric(table: TextTable, name: str) -> bool:
    """One slip, such as `89+`, must not turn ages into categories. Shared codes such as `01` are no numbers."""
    cells = table.texts(name)
    if any(re.fullmatch(r"0\d+", cell) for cell in cells) and min(Counter(cells).values()) > 1:
        return False
    return 2 * sum(bool(re.fullmatch(r"[-+−]?[\d.,]+([eE][-+]?\d+)?", cell)) for cell in cells) > len(cells)


def _dummies(table: TextTable, name: str, cells: Array) -> dict[str, Floats]:
    levels = sorted(set(cells.tolist()))
    if len({level.casefold() for level in levels}) < len(levels):
        raise DataError(f"{table.path}: the levels of '{name}' differ only in case: {listed(levels)}")
    if lone := [f"'{level}'" for level in levels if (cells == level).sum() == 1]:
        raise DataError(f"{table.path}: only one subject has {name} {listed(lone)}; is it a slip?")
    warn_of_near_twins(levels, f"{table.path.name}, column {name}")
    return {f"{name} {level}": 1.0 * (cells == level) for level in levels[1:]}
