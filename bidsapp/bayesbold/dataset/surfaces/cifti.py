"""Dense CIFTI-2 files in.

nibabel reads the container. Its parser of the XML takes a quarter of a second for 91,282 grayordinates, and a report
reads dozens of files with the same list, so that list is parsed here, once.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bayesbold.arrays import Array, Ints
from bayesbold.dataset.images import MOST_VOXELS, Grid
from bayesbold.dataset.surfaces.gifti import MOST_VERTICES
from bayesbold.dataset.surfaces.grayordinates import BrainModels, Grayordinates, Subcortex
from bayesbold.errors import DataError, InputOutputError
from bayesbold.in_memory import File, InMemory
from bayesbold.text import require_file

CIFTI_EXTENSION = 32
BRAIN_MODELS = "CIFTI_INDEX_TYPE_BRAIN_MODELS"
_CORTICES = {"CORTEX_LEFT": "L", "CORTEX_RIGHT": "R"}
_MNI_CODE = 4


@dataclass(frozen=True)
class CiftiFile:
    """A file of maps, of labels, or of a time series."""

    layout: Grayordinates
    map_count: int
    repetition_time: float | None
    label_names: dict[int, str]
    """Of its first map."""
    rows: Callable[[], Array]
    """(rows, maps), as stored and not yet read."""
    scaling: tuple[float | None, float | None] = (None, None)
    """The slope and the intercept."""

    def scaled(self, stored: Array) -> Array:
        """Some of `rows`, as float32."""
        slope, intercept = self.scaling
        values = np.array(stored, np.float32)
        return values if slope is None or self.scaling == (1, 0) else values * slope + (intercept or 0)


def open_cifti(path: File) -> CiftiFile:
    """Read the header alone. A file that is cut short, or claims more than it holds, is refused."""
    try:
        return _in_memory(path.content) if isinstance(path, InMemory) else _opened(path)
    except PermissionError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None
    except (
        OSError,
        ValueError,
        LookupError,
        OverflowError,
        HeaderDataError,
        WrapStructError,
        ElementTree.ParseError,
    ) as error:
        raise DataError(f"{path}: it is truncated, damaged or no dense CIFTI-2 file ({error})") from None


def _in_memory(image: Any) -> CiftiFile:
    map_count, row_count = image.shape
    return _described(image.header.to_xml(), row_count, map_count, lambda: np.asanyarray(image.dataobj).T)


def _opened(path: Path) -> CiftiFile:
    require_file(path)
    with path.open("rb") as file:
        header = nib.Nifti2Header(file.read(nib.Nifti2Header.sizeof_hdr), check=False)
        if header["sizeof_hdr"] != nib.Nifti2Header.sizeof_hdr or header["dim"][0] != 6:
            raise ValueError("it has no NIfTI-2 header of two CIFTI dimensions")
        map_count, row_count = (int(length) for length in header["dim"][5:7])
        dtype = header.get_data_dtype()
        claimed = map_count * row_count * dtype.itemsize
        offset = header.get_data_offset()
        if dtype.kind not in "iuf" or min(map_count, row_count) < 1 or offset + claimed > path.stat().st_size:
            raise ValueError(f"its header claims {claimed / 2**20:,.1f} MB of {dtype} data")
        extensions = file.read(max(0, offset - file.tell()))
    rows = partial(np.memmap, path, dtype, "r", offset, (row_count, map_count))
    return replace(_described(extensions, row_count, map_count, rows), scaling=header.get_slope_inter())


def _described(extensions: bytes, row_count: int, map_count: int, rows: Callable[[], Array]) -> CiftiFile:
    text = re.search(rb"<CIFTI\b.*</CIFTI>", extensions, re.S)
    if text is None:
        raise ValueError("it has no CIFTI extension")
    axes = {
        axis.get("AppliesToMatrixDimension"): axis
        for axis in ElementTree.fromstring(text[0]).iter("MatrixIndicesMap")
    }
    if "1" not in axes or axes["1"].get("IndicesMapToDataType") != BRAIN_MODELS:
        raise ValueError("its rows are not vertices and voxels")
    layout = _layout(b"".join(ElementTree.tostring(part) for part in axes["1"]))
    assert layout.brain_models is not None
    if len(layout.brain_models.rows) != row_count:
        raise ValueError(
            f"it lists {len(layout.brain_models.rows):,} grayordinates, and has {row_count:,} rows"
        )
    return CiftiFile(layout, map_count, _repetition_time(axes["0"]), _label_names(axes["0"]), rows)


def _repetition_time(axis: Any) -> float | None:
    if axis.get("SeriesUnit") != "SECOND":
        return None
    return float(float(axis.attrib["SeriesStep"]) * 10.0 ** int(axis.get("SeriesExponent", 0)))


def _label_names(axis: Any) -> dict[int, str]:
    labels = axis.iterfind("NamedMap[1]/LabelTable/Label")
    return {int(label.attrib["Key"]): " ".join((label.text or "").split()) for label in labels}


@functools.lru_cache(maxsize=4)
def _layout(xml: bytes) -> Grayordinates:
    axis = ElementTree.fromstring(b"<axis>" + xml + b"</axis>")
    models = sorted(axis.iterfind("BrainModel"), key=lambda model: int(model.attrib["IndexOffset"]))
    structures = [model.attrib["BrainStructure"].removeprefix("CIFTI_STRUCTURE_") for model in models]
    counts = {}
    voxels = {}
    for structure, model in zip(structures, models, strict=True):
        if model.get("ModelType") == "CIFTI_MODEL_TYPE_VOXELS":
            voxels[structure] = _indices(model, "VoxelIndicesIJK").reshape(-1, 3)
        elif structure in _CORTICES:
            counts[_CORTICES[structure]] = int(model.attrib["SurfaceNumberOfVertices"])
        else:
            raise ValueError(f"it has a surface of {structure}, and only the cortex is supported")
    if not counts or not all(0 < count <= MOST_VERTICES for count in counts.values()):
        raise ValueError(f"it claims meshes of {list(counts.values())} vertices")
    layout = Grayordinates(dict(sorted(counts.items())), _subcortex(axis, voxels) if voxels else None)

    parts = []
    for structure, model in zip(structures, models, strict=True):
        if layout.subcortex and model.get("ModelType") == "CIFTI_MODEL_TYPE_VOXELS":
            keys = np.ravel_multi_index(tuple(voxels[structure].T), layout.subcortex.grid.shape)
            parts.append(layout.vertex_count + layout.subcortex.positions_of(np.asarray(keys)))
            continue
        hemisphere = _CORTICES[structure]
        vertices = _indices(model, "VertexIndices")
        if vertices.min() < 0 or vertices.max() >= counts[hemisphere]:
            raise ValueError(f"{structure} lists a vertex that its mesh does not have")
        parts.append(layout.vertices_of(hemisphere).start + vertices)
    rows = np.concatenate(parts)
    if np.bincount(rows).max() > 1:
        raise ValueError("it lists a vertex or a voxel twice")
    return Grayordinates(layout.vertex_counts, layout.subcortex, BrainModels(xml, rows))


def _indices(model: Any, tag: str) -> Ints:
    return np.array((model.findtext(tag) or "").split(), np.int64)


def _subcortex(axis: Any, voxels: dict[str, Ints]) -> Subcortex:
    volume = axis.findall("Volume")[0]
    x, y, z = map(int, volume.attrib["VolumeDimensions"].split(","))
    if not 0 < x * y * z <= MOST_VOXELS:
        raise ValueError(f"it claims a grid of {x} × {y} × {z} voxels")
    matrix = volume.findall("TransformationMatrixVoxelIndicesIJKtoXYZ")[0]
    affine = np.array(matrix.text.split() if matrix.text else [], float).reshape(4, 4)
    affine[:3] *= 10.0 ** (int(matrix.get("MeterExponent", -3)) + 3)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-15:
        raise ValueError("its affine cannot be inverted")
    names = tuple(sorted(voxels))
    indices = np.concatenate([voxels[name] for name in names])
    structures = np.repeat(np.arange(len(names)), [len(voxels[name]) for name in names])
    order = np.argsort(np.ravel_multi_index(tuple(indices.T), (x, y, z)))
    return Subcortex(Grid((x, y, z), affine, _MNI_CODE), indices[order], structures[order], names)
