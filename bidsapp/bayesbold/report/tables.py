"""Rows of the stored tables, and their numbers for reading. A column has the same decimals from top to bottom."""

import math
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bayesbold.derivatives.reading import Columns

Row = dict[str, str]
MOST_DECIMALS = 6


def rows_of(columns: Columns | None) -> list[Row]:
    """Empty for a table that does not exist."""
    return (
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if columns
        else []
    )


def decimals_for(rows: Iterable[Mapping[str, Any]], column: str) -> int:
    """Those that show the column's typical value to three digits. Whole numbers need none."""
    numbers = [number for row in rows if (number := _as_number(row[column])) is not None]
    if all(number.is_integer() for number in numbers):
        return 0
    typical = statistics.median_high(abs(number) for number in numbers if number)
    return (
        min(max(2 - math.floor(math.log10(typical)), 2 * (typical < 10)), MOST_DECIMALS)
        if typical < 1000
        else 0
    )


def fixed(cell: Any, decimals: int) -> str:
    """A cell that holds no number stays as it is."""
    number = _as_number(cell)
    if number is None:
        return "n/a" if cell is None else str(cell)
    return f"{number:z,.{decimals}f}"


def rounded(value: Any, digits: int = 3) -> str:
    """A number within a sentence."""
    number = _as_number(value)
    if number is None:
        return fixed(value, 0)
    return f"{number:,.0f}" if abs(number) >= 10**digits else f"{number:.{digits}g}"


def probability(cell: str) -> str:
    """No map is certain, so rounding never gives 1."""
    number = _as_number(cell)
    return "> 0.99" if number is not None and number > 0.99 else fixed(cell, 2)


def p_cell(row: Row, rows: Sequence[Row]) -> str:
    """A cluster's family-wise p. Releases up to 0.2.0 stored no text, which says whether it is only a limit."""
    p_values = [number for other in rows if (number := _as_number(other["p_fwe"]))]
    decimals = max(3, math.ceil(-math.log10(min(p_values, default=1))))
    _, is_limit, limit = row.get("p_fwe_text", "").partition("< ")
    return f"< {fixed(limit, decimals)}" if is_limit else fixed(row["p_fwe"], decimals)


def _as_number(cell: Any) -> float | None:
    """A label such as 007 is no number."""
    if isinstance(cell, bool) or re.match(r"0\d|.*_", str(cell)):
        return None
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
