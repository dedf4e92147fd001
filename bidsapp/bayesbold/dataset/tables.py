"""Reads TSV files as spreadsheets and people really save them. Only what is ambiguous is refused."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bayesbold.errors import DataError
from bayesbold.in_memory import File
from bayesbold.notices import warn
from bayesbold.text import listed, read_text

_SEPARATORS = {"\t": "", ";": "semicolons", ",": "commas", "|": "vertical bars", " ": "spaces"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.ASCII)
_NO_NUMBER = ("", "n/a", "na", "nan", "#n/a")
_TITLE_LINES = 10

Row = tuple[int, list[str]]


def column_key(name: str) -> str:
    """`Trial Type` and `trial_type` are one column."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def is_missing(cell: str) -> bool:
    """Empty, or BIDS's `n/a`."""
    return cell.casefold() in ("", "n/a")


@dataclass(frozen=True)
class TextTable:
    """Cells as text, which become numbers only where a caller asks for them."""

    path: File
    columns: dict[str, list[str]]
    lines: list[int]
    """Each row's line in the file."""
    has_decimal_commas: bool

    def find(self, name: str) -> str | None:
        if name in self.columns:
            return name
        return next((column for column in self.columns if column_key(column) == column_key(name)), None)

    def texts(self, name: str) -> list[str]:
        column = self.find(name)
        if column is None:
            raise DataError(f"{self.path}: it has no column '{name}', only {listed(self.columns)}")
        return self.columns[column]

    def numbers(self, name: str) -> list[float]:
        """NaN where a value is missing."""
        return [
            self._number(cell, name, line) for cell, line in zip(self.texts(name), self.lines, strict=True)
        ]

    def rows(self, indices: Sequence[int]) -> "TextTable":
        """A table of these rows alone."""
        columns = {name: [cells[index] for index in indices] for name, cells in self.columns.items()}
        return TextTable(
            self.path, columns, [self.lines[index] for index in indices], self.has_decimal_commas
        )

    def has_digits(self, name: str) -> bool:
        """A column of remarks has none. A column of numbers with a slip in it does, and `numbers` names the slip."""
        return any(cell[-1:].isdigit() for cell in self.texts(name))

    def is_numeric(self, name: str) -> bool:
        try:
            return not all(math.isnan(value) for value in self.numbers(name))
        except DataError:
            return False

    def _number(self, cell: str, name: str, line: int) -> float:
        if cell.casefold() in _NO_NUMBER:
            return math.nan
        text = cell.replace("\N{MINUS SIGN}", "-")
        if self.has_decimal_commas and _COMMA_NUMBER.fullmatch(text):
            text = text.replace(",", ".")
        if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
            return float(text)
        cause = "could be a decimal or thousands" if _COMMA_NUMBER.fullmatch(text) else "is not a number"
        raise DataError(f"{self.path}, line {line}: {name} '{cell}' {cause}; write numbers like 1234.5")


def read_table(path: File, required: Sequence[str] = ()) -> TextTable:
    """The header is the first row with the `required` columns, or with none required the first full row."""
    lines = read_text(path).split("\n")
    separator, header_line = _find_header(path, lines, required)
    names = _split(lines[header_line], separator)
    rows = [(number, _split(line, separator)) for number, line in enumerate(lines, 1)][header_line + 1 :]
    rows = [(number, cells) for number, cells in rows if any(cells) and cells != names]
    columns = _columns(path, names, rows)
    has_decimal_commas = _has_decimal_commas([cell for _, cells in rows for cell in cells], separator)
    found = {
        f"{_SEPARATORS[separator]} between cells": separator != "\t",
        "lines above the header": header_line > 0,
        "blank rows": any(not line.strip(separator + " ") for line in lines[header_line:-1]),
        "padded cells": separator != " " and any(f" {separator}" in f"{line}{separator}" for line in lines),
        "column names spelt another way": any(name not in columns for name in required),
        "decimal commas": has_decimal_commas,
    }
    if oddities := [oddity for oddity, is_there in found.items() if is_there]:
        warn(
            "odd_table", f"{path.name} is not a plain BIDS table ({', '.join(oddities)}); it was read anyway."
        )
    return TextTable(path, columns, [number for number, _ in rows], has_decimal_commas)


def _split(line: str, separator: str) -> list[str]:
    # Line by line, so that a stray quotation mark cannot swallow the rows after it.
    line = line.strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True), [])
    except csv.Error:
        cells = [re.sub(r'^\s*"(.*)"\s*$', r"\1", cell) for cell in line.split(separator)]
    return [cell.replace("\N{ZERO WIDTH SPACE}", "").strip() for cell in cells]


def _find_header(path: File, lines: list[str], required: Sequence[str]) -> tuple[str, int]:
    first_lines = lines[:_TITLE_LINES]
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in first_lines]
        widest = max(sum(map(bool, cells)) for cells in rows)
        for number, cells in enumerate(rows):
            keys = {column_key(cell) for cell in cells if cell}
            if keys.issuperset(required) if required else 2 * len(keys) > widest > 1:
                return separator, number
    if required:
        raise DataError(f"{path}: no header with the columns {listed(required)} was found")
    if not lines[0].strip():
        raise DataError(f"{path}: it has no header")
    return "\t", 0


def _columns(path: File, names: list[str], rows: list[Row]) -> dict[str, list[str]]:
    named = {index: name for index, name in enumerate(names) if name}
    if len(set(named.values())) < len(named):
        twice = next(name for name in named.values() if names.count(name) > 1)
        raise DataError(f"{path}: the column '{twice}' occurs twice")
    for number, cells in rows:
        if any(cells[len(names) :]) or len(cells) <= max(named):
            raise DataError(f"{path}, line {number}: {len(cells)} cells, under a header of {len(names)}")
    return {name: [cells[index] for _, cells in rows] for index, name in named.items()}


def _has_decimal_commas(cells: list[str], separator: str) -> bool:
    """`1,234` alone proves nothing; `0,5`, or semicolons between the cells, do."""
    with_comma = [cell for cell in cells if "," in cell and _COMMA_NUMBER.fullmatch(cell)]
    if not with_comma or any("." in cell and _NUMBER.fullmatch(cell) for cell in cells):
        return False
    return separator == ";" or not all(_THOUSANDS.fullmatch(cell) for cell in with_comma)
