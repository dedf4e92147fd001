"""Covariates from participants.tsv, joined by `participant_id` and never by the order of its rows."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.spelling import one_spelling, warn_of_near_twins
from bayesbold.dataset.tables import TextTable, is_missing, read_table
from bayesbold.errors import DataError
from bayesbold.text import listed


def read_covariates(path: Path, names: Sequence[str], subjects: Sequence[str]) -> dict[str, Floats]:
    """Centred columns. A column of text gives one for each of its levels but the first, named `<column> <level>`."""
    table = read_table(path, required=("participant_id",))
    identifiers = [cell.removeprefix("sub-") for cell in table.texts("participant_id")]
    if unclear := [f"sub-{subject}" for subject in subjects if identifiers.count(subject) != 1]:
        raise DataError(f"{path}: it must have exactly one row for {listed(unclear)}")
    table = table.rows([identifiers.index(subject) for subject in subjects])
    columns: dict[str, Floats] = {}
    for name in names:
        is_numeric = _is_numeric(table, name)
        missing = (
            np.isnan(table.numbers(name)) if is_numeric else np.array([*map(is_missing, table.texts(name))])
        )
        if missing.any():
            absent = listed(f"sub-{subject}" for subject in np.array(subjects)[missing])
            raise DataError(
                f"{path}: '{name}' is missing for {absent}; fill it in, or choose subjects with --participant-label"
            )
        own = {name: np.array(table.numbers(name))} if is_numeric else _dummies(table, name)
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


def _dummies(table: TextTable, name: str) -> dict[str, Floats]:
    spelling = one_spelling(table.texts(name), column=name)
    cells, levels = np.array([spelling[cell] for cell in table.texts(name)]), sorted(set(spelling.values()))
    if len({level.casefold() for level in levels}) < len(levels):
        raise DataError(f"{table.path}: the levels of '{name}' differ only in case: {listed(levels)}")
    if lone := [f"'{level}'" for level in levels if (cells == level).sum() == 1]:
        raise DataError(f"{table.path}: only one subject has {name} {listed(lone)}; is it a slip?")
    warn_of_near_twins(levels, f"{table.path.name}, column {name}")
    return {f"{name} {level}": 1.0 * (cells == level) for level in levels[1:]}
