"""Short titles by which a list of series tells the results apart."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

LONGEST = 36
"""What the longest prefix leaves of the 64 bytes of a series' description."""
_SHORTEST_PART = 8


def distinct_titles(results: Sequence[Mapping[str, str]]) -> list[str]:
    """Each result has a `task` and a `contrast`. Its other entities, and its `model`, appear if they differ."""
    keys = dict.fromkeys(key for result in results for key in result if key not in ("task", "contrast"))
    differing = [key for key in keys if len({result.get(key) for result in results}) > 1]
    contrasts = {result["contrast"] for result in results}
    titles = []
    for result in results:
        rest = [
            result[key] if key == "model" else f"{key}-{result[key]}" for key in differing if key in result
        ]
        parts = [result["task"], result["contrast"], *rest]
        if _length(parts) > LONGEST:
            parts[0] = _cut(parts[0], max(_SHORTEST_PART, LONGEST - _length(parts[1:]) - 1))
        if _length(parts) > LONGEST:
            parts[1] = _own_words(parts[1], contrasts)
        while _length(parts) > LONGEST:
            longest = max(range(len(parts)), key=lambda number: len(parts[number].encode()))
            if len(parts[longest]) <= 3:
                del parts[-1]
            else:
                parts[longest] = _cut(parts[longest], len(parts[longest]) - 1)
        titles.append(" ".join(parts))
    counts = Counter(titles)
    return [
        f"{title[:-4]} #{number}" if counts[title] > 1 else title for number, title in enumerate(titles, 1)
    ]


def _length(parts: Sequence[str]) -> int:
    return len(" ".join(parts).encode())


def _own_words(contrast: str, contrasts: set[str]) -> str:
    """The words that tell a contrast from the one that is most like it, if they share most of theirs."""
    words = _words(contrast)
    others = [set(_words(other)) for other in sorted(contrasts - {contrast})]
    nearest = max(others, key=lambda other: len(other.intersection(words)), default=set())
    own = [word for word in words if word not in nearest]
    return " ".join([words[0] + "~", *own]) if 0 < len(own) <= len(words) / 2 else contrast


def _words(name: str) -> list[str]:
    return re.findall(r"[^\s_]+", name)


def _cut(text: str, length: int) -> str:
    """A side usually stands at the start or at the end of a name, so the middle goes."""
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}~{text[len(text) - (length - 1) // 2 :]}"
