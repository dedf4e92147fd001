"""Encodes files, and writes them so that a final name never holds half a file."""

import csv
import errno
import io
import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Array
from bayesbold.errors import InputOutputError, OutputError

_NOT_WRITABLE = {"EACCES", "EPERM", "EROFS", "ENOTDIR", "EEXIST", "EISDIR", "ENOENT"}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a fault of the file system into an error that names `path`."""
    try:
        yield
    except OSError as error:
        kind = OutputError if errno.errorcode.get(error.errno or 0) in _NOT_WRITABLE else InputOutputError
        raise kind(f"{path}: cannot write it ({error.strerror})") from None


def write_atomically(path: Path, content: bytes) -> None:
    """Under a temporary name first, which is then renamed."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            with suppress(OSError):
                temporary.unlink()


def plain(value: Any) -> Any:
    """Python's own types, with null for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_bytes(content: Mapping[str, Any]) -> bytes:
    """To ten digits: two compilations of a kernel may round a sum differently in the sixteenth."""
    rounded = json.loads(json.dumps(plain(content)), parse_float=lambda text: float(f"{float(text):.10g}"))
    return (json.dumps(rounded, indent=2, ensure_ascii=False) + "\n").encode(errors="replace")


def tsv_bytes(columns: Mapping[str, Sequence[Any] | Array]) -> bytes:
    """The content of a BIDS table."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            # A spreadsheet would run such text as a formula.
            is_formula = value.startswith(("=", "+", "-", "@"))
            return f"'{value}" if is_formula else " ".join(value.split("\n")) or "n/a"
        return "n/a" if value is None or not math.isfinite(value) else f"{value:.8g}"

    text = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [cell(value) for value in row] for row in rows
    )
    return text.getvalue().encode(errors="replace")
