"""The one place where text files are decoded."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any

import charset_normalizer

from bayesbold.errors import DataError, InputOutputError, MissingInputError
from bayesbold.in_memory import File, InMemory

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_32", "cp1252"]
"""What editors and spreadsheets write. Among all that it knows, the library would take French for another language."""
_GARBLED = "\0|Ã[¡-¿]"
"""Signs of a binary file, and of one that mixes two encodings and so spells one condition in two ways."""


def require_file(path: Path) -> None:
    """Raise `MissingInputError` unless the file is there."""
    if path.is_symlink() and not path.exists():
        raise MissingInputError(f"{path}: the link is broken; if the file is annexed, `datalad get` it")
    if not path.is_file():
        raise MissingInputError(f"{path}: no such file")


def read_bytes(path: Path) -> bytes:
    """Every fault of the file system is named."""
    require_file(path)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None


def read_text(path: File) -> str:
    """The text of a file that a user has saved, with Unix line ends."""
    if isinstance(path, InMemory):
        return unicodedata.normalize("NFC", path.content)
    # Judged on more than its first word, a UTF-8 table with the condition δ passes for Windows-1252.
    decoded = charset_normalizer.from_bytes(
        read_bytes(path), steps=1, chunk_size=12, cp_isolation=_ENCODINGS
    ).best()
    text = str(decoded or "")
    if decoded is None or re.search(_GARBLED, text):
        raise DataError(f"{path}: it is not text in one known encoding; save it as UTF-8")
    return unicodedata.normalize("NFC", re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"))


def read_json(path: Path, read: Callable[[Path], str | bytes] = read_text) -> dict[str, Any]:
    """A file that holds one JSON object. Our own files are UTF-8, and need only `read_bytes`."""
    try:
        content = json.loads(read(path))
    except ValueError as error:
        raise DataError(f"{path}: it is not valid JSON ({error})") from None
    if not isinstance(content, dict):
        raise DataError(f"{path}: it must hold a JSON object")
    return content


def without_duplicates(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A parser's hook that refuses a repeated key, which would otherwise win silently."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise ValueError(f"the key '{key}' is given twice")
        mapping[key] = value
    return mapping


def listed(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short if there are many."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def listed_runs(names: Iterable[str]) -> str:
    """Names of runs for a message. After the first, each leaves out the entities that all of them start with."""
    entities = [name.split("_") for name in names]
    shared = len(list(takewhile(lambda alike: len(set(alike)) == 1, zip(*entities, strict=False))))
    later = [own[min(shared, len(own) - 1) :] for own in entities[1:]]
    return listed(map("_".join, [*entities[:1], *later]), most=12)


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "1 run" or "2 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def reworded(sentence: str, element_names: tuple[str, str]) -> str:
    """Put another word for one voxel, and for several. The names of files, keys and contrasts are left alone."""
    one, several = element_names
    return re.sub(
        r"(?<= )voxel(s?)(?=[ ,;:]|\.( |$)|'s |$)", lambda word: several if word[1] else one, sentence
    )


def p_text(p_value: float, smallest_p: float | None) -> str:
    """A p-value in words. At the floor that the number of null maps sets, it is only an upper limit."""
    if math.isnan(p_value):
        return "n/a"
    if smallest_p is None or p_value > smallest_p + 1e-6:
        return f"p = {p_value:.2g}"
    # One digit, rounded up, so that the limit stays true.
    unit = 10 ** math.floor(math.log10(smallest_p))
    return f"p < {math.ceil(smallest_p / unit - 1e-4) * unit:.1g}"
