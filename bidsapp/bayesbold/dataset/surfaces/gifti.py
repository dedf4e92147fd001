"""GIFTI in, one array at a time.

nibabel holds a whole file in memory, cannot read a header alone, and inflates an array without a limit.
"""

import base64
import gzip
import io
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, cast
from xml.etree import ElementTree

import numpy as np
from nibabel.nifti1 import data_type_codes, intent_codes

from bayesbold.arrays import Array
from bayesbold.dataset.surfaces.names import hemisphere_in_name
from bayesbold.errors import DataError, InputOutputError
from bayesbold.in_memory import File, InMemory
from bayesbold.text import require_file

MOST_VERTICES = 2_000_000
"""Of a hemisphere. FreeSurfer's finest meshes have under a million."""
_MOST_INFLATION = 1100
STRUCTURE_KEY = "AnatomicalStructurePrimary"
_STRUCTURES = {"CortexLeft": "L", "CortexRight": "R"}


@dataclass(frozen=True)
class GiftiHeader:
    """What the start of a file says."""

    array_count: int
    first_shape: tuple[int, ...]
    is_mesh: bool
    hemisphere: str | None
    """By its metadata, or else by its name."""
    intent: str = ""
    label_names: dict[int, str] = field(default_factory=dict)

    @property
    def map_count(self) -> int:
        """A series is stored as an array for each volume, or as one array of (vertices, volumes)."""
        return self.array_count * math.prod(self.first_shape[1:])


def read_header(path: File) -> GiftiHeader:
    """Read up to the first array's values. A file that is cut short, or claims more than it can hold, is refused."""
    if isinstance(path, InMemory):
        return _header_in_memory(path)
    require_file(path)
    with _reading(path), _opened(path) as file:
        root, first = _first_array(file)
        shape = _shape(first)
        array_count = int(root.get("NumberOfDataArrays", 1))
        claimed = array_count * math.prod(shape) * _dtype(first).itemsize
        if first.get("Encoding") == "ExternalFileBinary":
            raise DataError(f"{path}: it keeps its values in another file; convert it to one that holds them")
        if shape[0] > 2 * MOST_VERTICES or claimed > _MOST_INFLATION * path.stat().st_size:
            raise ValueError(f"its header claims {claimed / 2**20:,.0f} MB of data, on {shape[0]:,} vertices")
        if path.suffix != ".gz":
            file.seek(max(0, path.stat().st_size - 4096))
            if b"</GIFTI>" not in file.read():
                raise EOFError("it ends before its last tag")
        label_names = {
            int(label.get("Key") or label.get("Index", 0)): " ".join((label.text or "").split())
            for label in root.iterfind("LabelTable/Label")
        }
    intent = first.get("Intent", "").removeprefix("NIFTI_INTENT_")
    hemisphere = _hemisphere(path, [_structure(root), _structure(first)])
    return GiftiHeader(
        array_count, shape, intent in ("POINTSET", "TRIANGLE"), hemisphere, intent, label_names
    )


def _header_in_memory(given: InMemory) -> GiftiHeader:
    image = given.content
    if not image.darrays:
        raise DataError(f"{given}: it holds no array")
    intent, first = next(stream_arrays(given))
    structures = [meta.get(STRUCTURE_KEY, "") for meta in (image.meta, image.darrays[0].meta)]
    is_mesh = intent in ("POINTSET", "TRIANGLE")
    label_names = image.labeltable.get_labels_as_dict()
    return GiftiHeader(
        len(image.darrays), first.shape, is_mesh, _hemisphere(given, structures), intent, label_names
    )


def stream_arrays(path: File) -> Iterator[tuple[str, Array]]:
    """Each array with its intent, such as `POINTSET`."""
    if isinstance(path, InMemory):
        for array in path.content.darrays:
            yield str(intent_codes.niistring[array.intent]).removeprefix("NIFTI_INTENT_"), array.data
        return
    with _reading(path), _opened(path) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == "DataArray":
                yield element.get("Intent", "").removeprefix("NIFTI_INTENT_"), _values(element)
                element.clear()


def stream_maps(path: File) -> Iterator[Array]:
    """A file's maps or volumes, each (vertices,)."""
    header = read_header(path)
    count = 0
    for _, values in stream_arrays(path):
        count += 1
        if count > header.array_count or values.shape != header.first_shape:
            raise DataError(
                f"{path}: its arrays differ from its header, or from each other, in number or size"
            )
        yield from values.reshape(len(values), -1).T
    if count < header.array_count:
        raise DataError(
            f"{path}: the file is truncated or damaged (it ends after array {count} of {header.array_count})"
        )


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        OverflowError,
        zlib.error,
        ElementTree.ParseError,
    ) as error:
        raise DataError(f"{path}: the file is truncated or damaged ({error})") from None


def _opened(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path) if path.suffix == ".gz" else path.open("rb"))


def _first_array(file: IO[bytes]) -> tuple[Any, Any]:
    """The root and its first array, parsed up to where the values begin."""
    started = {}
    for _, element in ElementTree.iterparse(file, events=("start",)):
        started[element.tag] = element
        if element.tag == "Data" and {"GIFTI", "DataArray"} <= set(started):
            return started["GIFTI"], started["DataArray"]
    raise ValueError("it holds no GIFTI array")


def _structure(element: Any) -> str:
    entries = element.iterfind("MetaData/MD")
    meta = {(entry.findtext("Name") or "").strip(): entry.findtext("Value") or "" for entry in entries}
    return str(meta.get(STRUCTURE_KEY, ""))


def _hemisphere(path: File, structures: Sequence[str]) -> str | None:
    """Workbench writes a metric's structure into the file's metadata, and a mesh's into its first array's."""
    stated = [_STRUCTURES.get(structure.strip()) for structure in structures]
    sides = set(filter(None, [*stated, hemisphere_in_name(path)]))
    if len(sides) > 1:
        raise DataError(f"{path}: its name and its metadata state different hemispheres; correct one of them")
    return next(iter(sides), None)


def _shape(array: Any) -> tuple[int, ...]:
    shape = tuple(int(array.attrib[f"Dim{axis}"]) for axis in range(int(array.attrib["Dimensionality"])))
    if not shape or min(shape) < 1:
        raise ValueError(f"an array has the shape {shape}")
    return shape


def _dtype(array: Any) -> np.dtype[Any]:
    dtype: np.dtype[Any] = cast(Any, data_type_codes).dtype[array.attrib["DataType"]]
    if dtype.kind not in "iuf":
        raise ValueError(f"its values are {array.get('DataType')}, not real numbers")
    return dtype.newbyteorder(">" if "big" in array.get("Endian", "").lower() else "<")


def _values(array: Any) -> Array:
    shape = _shape(array)
    dtype = _dtype(array)
    text = array.findtext("Data") or ""
    encoding = array.get("Encoding")
    if encoding == "ASCII":
        values = np.loadtxt(io.StringIO(" ".join(text.split()) or "none"), ndmin=1).astype(dtype)
    else:
        raw = base64.b64decode(text)
        if encoding == "GZipBase64Binary":
            raw = _inflated(raw, math.prod(shape) * dtype.itemsize)
        values = np.frombuffer(raw, dtype)
    if values.size != math.prod(shape):
        raise ValueError(f"an array does not hold the {math.prod(shape):,} values that it states")
    return values.reshape(shape, order="F" if array.get("ArrayIndexingOrder") == "ColumnMajorOrder" else "C")


def _inflated(compressed: bytes, size: int) -> bytes:
    # The added 32 takes a header of either zlib or gzip.
    inflater = zlib.decompressobj(zlib.MAX_WBITS + 32)
    raw = inflater.decompress(compressed, size + 1)
    if len(raw) > size or not inflater.eof:
        raise ValueError(f"an array does not inflate to the {size:,} bytes that it states")
    return raw
