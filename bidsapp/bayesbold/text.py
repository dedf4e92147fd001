"""The one place where text files are decoded."""

import codecs
import json
import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any

from bayesbold.errors import DataError, InputOutputError, MissingInputError

LEGACY = "a legacy code page, taken as Windows-1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    """Raise `MissingInputError` unless the file is there."""
    if path.is_symlink() and not path.exists():
        raise MissingInputError(f"{path}: the link is broken; if the file is annexed, `datalad get` it")
    if not path.is_file():
        raise MissingInputError(f"{path}: no such file")


def read_text(path: Path, oddities: list[str] | None = None) -> str:
    """The file's text, with Unix line ends. `oddities` gains each way in which it was not plain UTF-8."""
    require_file(path)
    oddities = [] if oddities is None else oddities
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        raise DataError(f"{path}: its encoding is unknown; save it as UTF-8") from None
    if encoding == "cp1252" and re.search(rb"[\xc2-\xc5][\x80-\xbf]", raw):
        raise DataError(f"{path}: it mixes UTF-8 with another encoding; save it as UTF-8")
    if "\0" in text:
        raise DataError(f"{path}: it is not a text file; save it as UTF-8 text")
    if encoding != "utf-8":
        names = {"utf-8-sig": "a byte-order mark", "cp1252": LEGACY}
        oddities.append(names.get(encoding, encoding.upper()))
    if "\r" in text:
        oddities.append("carriage returns")
    return unicodedata.normalize("NFC", re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"))


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw.count(0) > len(raw) / 4:
        return "utf-16-le" if raw[1::2].count(0) > raw[0::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_json(path: Path) -> dict[str, Any]:
    """A file that holds one JSON object, in any encoding that `read_text` knows."""
    try:
        content = json.loads(read_text(path))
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
