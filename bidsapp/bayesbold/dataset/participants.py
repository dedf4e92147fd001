"""Covariates from participants.tsv, joined by `participant_id` and never by the order of its rows."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset import annex
from bayesbold.dataset.spelling import one_spelling, warn_of_near_twins
from bayesbold.dataset.tables import TextTable, is_missing, read_table
from bayesbold.errors import DataError
from bayesbold.notices import note, warn
from bayesbold.text import listed, read_json

_MISSING_CODES = ("na", "nan", "#n/a", "<na>", "null", ".", "?")
_GROUP_WORDS = re.compile(
    "group|site|scanner|diagnos|cohort|treat|cent(er|re)|condition|type|category|race|ethnic", re.I
)
_MOST_CODES = 8
_LONGEST_LEVEL = 30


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
    missing = np.isnan(table.numbers(name)) if is_numeric else _missing_levels(table, name)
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
        if values.dtype.kind == "f":
            values = _as_groups(table, name, values)
        own = {name: values} if values.dtype.kind == "f" else _dummies(table, name, values)
        if not any(np.ptp(values) for values in own.values()):
            raise DataError(f"{path}: '{name}' is the same for every subject")
        columns |= own
    return {name: values - values.mean() for name, values in columns.items()}


def _described_levels(table: TextTable, name: str) -> dict[str, Any]:
    """The column's `Levels` in the JSON file beside the table."""
    path = Path(str(table.path)).with_suffix(".json")
    annex.fetch(path.parent, [path])
    column = read_json(path).get(table.find(name) or name) if path.is_file() else None
    levels = column.get("Levels") if isinstance(column, dict) else None
    return levels if isinstance(levels, dict) else {}


def _missing_levels(table: TextTable, name: str) -> Bools:
    """What R, pandas and spreadsheets write for a missing value is one too, unless it is described as a level."""
    cells = table.texts(name)
    codes = {cell for cell in cells if cell.casefold() in _MISSING_CODES}
    if codes:
        codes -= set(_described_levels(table, name))
    return np.array([is_missing(cell) or cell in codes for cell in cells])


def _as_groups(table: TextTable, name: str, numbers: Floats) -> Array:
    """Three or more codes become groups if `Levels` describes them. For two, a slope is their difference."""
    codes = [f"{number:g}" for number in numbers]
    counts = Counter(codes)
    if len(counts) <= 2:
        return numbers
    levels = _described_levels(table, name)
    is_described = set(counts) <= set(levels)
    if is_described and min(counts.values()) > 1:
        labels = {code: _level_name(code, levels[code]) for code in counts}
        are_distinct = len({label.casefold() for label in labels.values()}) == len(labels)
        note(
            "coded_groups",
            f"'{name}' is taken as {len(counts)} groups, since {Path(table.path.name).stem}.json gives its Levels.",
        )
        return np.array([labels[code] if are_distinct else code for code in codes])
    if len(levels) > 2 or (len(counts) <= _MOST_CODES and _GROUP_WORDS.search(name)):
        warn(
            "coded_groups",
            f"'{name}' holds only {listed(sorted(counts))}, and is fitted as one slope. If those are codes of groups, "
            "write names in their place.",
        )
    return numbers


def _level_name(code: str, description: Any) -> str:
    text = description.get("Description") if isinstance(description, dict) else description
    return text if isinstance(text, str) and 0 < len(text) <= _LONGEST_LEVEL else code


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
    lone = [f"'{level}'" for level in levels if (cells == level).sum() == 1]
    # Beside one other group, it is a single case among its controls.
    if lone and len(levels) > 2:
        raise DataError(f"{table.path}: only one subject has {name} {listed(lone)}; is it a slip?")
    warn_of_near_twins(levels, f"{table.path.name}, column {name}")
    return {f"{name} {level}": 1.0 * (cells == level) for level in levels[1:]}
