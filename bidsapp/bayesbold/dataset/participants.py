"""Covariates from participants.tsv, joined by `participant_id` and never by the order of its rows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.tables import is_missing, read_table
from bayesbold.errors import DataError
from bayesbold.text import listed


def read_covariates(path: Path, names: Sequence[str], subjects: Sequence[str]) -> dict[str, Floats]:
    """Centred columns. A column of text gives one for each of its levels but the first, named `<column> <level>`."""
    table = read_table(path, required=("participant_id",))
    identifiers = [cell.removeprefix("sub-") for cell in table.texts("participant_id")]
    if unclear := [f"sub-{subject}" for subject in subjects if identifiers.count(subject) != 1]:
        raise DataError(f"{path}: it must have exactly one row for {listed(unclear)}")
    rows = [identifiers.index(subject) for subject in subjects]
    columns: dict[str, Floats] = {}
    for name in names:
        cells = np.array(table.texts(name))[rows]
        # One slip, such as `89+`, must not turn ages into categories.
        is_numeric = 2 * sum(cell.lstrip("+-.")[:1].isdigit() for cell in cells) > len(cells)
        is_absent = [is_missing(each) for each in cells]
        values = np.array(table.numbers(name))[rows] if is_numeric else np.where(is_absent, np.nan, 0)
        if np.isnan(values).any():
            absent = listed(f"sub-{subject}" for subject in np.array(subjects)[np.isnan(values)])
            raise DataError(
                f"{path}: '{name}' is missing for {absent}; fill it in, or choose subjects with --participant-label"
            )
        levels = sorted(set(cells))
        if len({level.casefold() for level in levels}) < len(levels):
            raise DataError(f"{path}: the levels of '{name}' differ only in case: {listed(levels)}")
        if not is_numeric and (lone := [f"'{level}'" for level in levels if (cells == level).sum() == 1]):
            raise DataError(f"{path}: only one subject has {name} {listed(lone)}; is it a slip?")
        if len(set(values if is_numeric else levels)) < 2:
            raise DataError(f"{path}: '{name}' is the same for every subject")
        dummies = {f"{name} {level}": 1.0 * (cells == level) for level in levels[1:]}
        columns |= {name: values} if is_numeric else dummies
    return {name: values - values.mean() for name, values in columns.items()}
