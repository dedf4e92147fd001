"""Encodes files, and writes them so that a final name never holds half a file."""

import csv
import errno
import io
import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from bayesbold.arrays import Array
from bayesbold.dataset.images import Grid, Volume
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


def nifti_image(values: Array, grid: Grid, frame_times: Array | None = None) -> Any:
    """With the grid in both sform and qform, and floats in single precision."""
    data = values.astype(np.float32) if values.dtype.kind == "f" else values
    image = nib.Nifti1Image(data.astype(np.int32) if data.dtype == np.int64 else data, grid.affine)
    image.set_sform(grid.affine, grid.code or 2)
    image.set_qform(grid.affine, grid.code or 2)
    image.header.set_xyzt_units("mm", "sec")
    if frame_times is not None and len(frame_times) > 1:
        image.header["pixdim"][4], image.header["toffset"] = frame_times[1] - frame_times[0], frame_times[0]
    return image


def nifti_bytes(values: Array, grid: Grid, frame_times: Array | None = None) -> bytes:
    """The content of a .nii.gz file. The same image gives the same bytes."""
    return igzip.compress(nifti_image(values, grid, frame_times).to_bytes(), compresslevel=1, mtime=0)


def series_bytes(frames: Iterable[Array], count: int, grid: Grid, frame_times: Array | None) -> bytes:
    """As `nifti_bytes`, for `count` volumes that come one at a time, so that the 4-D image is never in memory."""
    content = io.BytesIO()
    with igzip.IGzipFile(fileobj=content, mode="wb", compresslevel=1, mtime=0) as file:
        for number, frame in enumerate(frames):
            if number == 0:
                header = nifti_image(frame[..., None], grid, frame_times).header
                header.set_data_shape((*frame.shape, count))
                header.set_slope_inter(1, 0)
                header.write_to(start := io.BytesIO())
                file.write(start.getvalue())
            file.write(frame.astype(header.get_data_dtype(), copy=False).tobytes(order="F"))
    return content.getvalue()


def picture_bytes(volume: Volume) -> bytes:
    """An image to draw on, in bytes that saturate at its 99th percentile."""
    tissue = volume.values[volume.values > 0]
    brightest = np.quantile(tissue[:: 1 + tissue.size // 200_000], 0.99) if tissue.size else 1
    return nifti_bytes(np.rint(255 * np.clip(volume.values / brightest, 0, 1)).astype(np.uint8), volume.grid)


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
