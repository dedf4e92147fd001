"""Levels of a factor that are spelt in two ways: joined where BIDS or arithmetic makes them one, else warned of."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

from bayesbold.notices import warn
from bayesbold.text import listed

_BIDS_LEVELS = {"sex": ("male", "female", "other"), "handedness": ("left", "right", "ambidextrous")}
"""BIDS lets each be written in either case, or by its first letter."""


def one_spelling(levels: Iterable[str], preferred: Collection[str] = (), column: str = "") -> dict[str, str]:
    """The name to use for each level: a `preferred` one of the same meaning, or else the shortest of them."""
    words = {form: word for word in _BIDS_LEVELS.get(column.casefold(), ()) for form in (word, word[0])}

    def meaning(level: str) -> str:
        return words.get(level.casefold()) or re.sub(r"(^|\.)([+-]?\d+)\.0+$", r"\1\2", level)

    present = set(levels)
    forms = sorted({*present, *preferred}, key=lambda level: (level not in preferred, len(level), level))
    names = {meaning(level): level for level in reversed(forms)}
    return {level: names[meaning(level)] for level in present}


def warn_of_near_twins(levels: Iterable[str], where: str) -> None:
    """Those that differ only in case, spacing or stray punctuation."""
    alike = defaultdict(list)
    for level in sorted(set(levels)):
        plain = unicodedata.normalize("NFKC", level).casefold().strip(".,;:'\" ")
        alike[re.sub(r"[\s_]+", "", plain)].append(repr(level))
    for twins in (each for each in alike.values() if len(each) > 1):
        warn(
            "near_twin_names",
            f"{where}: {listed(twins)} differ only in case, spacing or punctuation, and are taken as separate.",
        )
