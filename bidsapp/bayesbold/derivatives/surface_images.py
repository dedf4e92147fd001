"""Encodes maps on the surface: a CIFTI file on the input's own rows, or a GIFTI file for each hemisphere."""

import base64
import io
import re
import zlib
from typing import Any
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from bayesbold.arrays import Array
from bayesbold.dataset.surfaces.cifti import BRAIN_MODELS, CIFTI_EXTENSION
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import Surface

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_DENSE_SCALAR = 3006


def surface_files(stem: str, image: Array, layout: Grayordinates, title: str) -> dict[str, bytes]:
    """The files of an image, (elements,) or (elements, frames), by name. `stem` has no hemisphere and no extension."""
    names = surface_names(stem, layout)
    if layout.brain_models:
        return {names[0]: cifti_bytes(image, layout, title)}
    parts = gifti_images(image, layout, title).values()
    return {name: part.to_bytes() for name, part in zip(names, parts, strict=True)}


def surface_names(stem: str, layout: Grayordinates) -> list[str]:
    """The names that `surface_files` gives."""
    if layout.brain_models:
        return [f"{stem}.dscalar.nii"]
    return [f"{with_hemisphere(stem, hemisphere)}.func.gii" for hemisphere in layout.vertex_counts]


def with_hemisphere(stem: str, hemisphere: str) -> str:
    """BIDS puts `hemi-` before `space-`."""
    start = re.search(r"_(space-|contrast-|stat-|desc-|[^_]*$)", stem)
    assert start is not None
    return f"{stem[: start.start()]}_hemi-{hemisphere}{stem[start.start() :]}"


def gifti_images(image: Array, layout: Grayordinates, title: str) -> dict[str, Any]:
    """By hemisphere. The intent is NONE, since FreeSurfer finds no overlay whose intent names a statistic."""
    images = {}
    for hemisphere in layout.vertex_counts:
        own = image[layout.vertices_of(hemisphere)].astype(np.float32)
        arrays = [
            GiftiDataArray(np.ascontiguousarray(frame), "NIFTI_INTENT_NONE", meta=GiftiMetaData(Name=title))
            for frame in own.reshape(len(own), -1).T
        ]
        meta = GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[hemisphere])
        images[hemisphere] = GiftiImage(darrays=arrays, meta=meta)
    return images


def cifti_bytes(image: Array, layout: Grayordinates, title: str) -> bytes:
    """The content of a .dscalar.nii file."""
    assert layout.brain_models is not None
    rows = image[layout.brain_models.rows].astype("<f4").reshape(len(layout.brain_models.rows), -1)
    named_maps = f"<NamedMap><MapName>{escape(title)}</MapName></NamedMap>" * rows.shape[1]
    xml = (
        '<?xml version="1.0" encoding="UTF-8"?><CIFTI Version="2"><Matrix>'
        '<MatrixIndicesMap AppliesToMatrixDimension="0" IndicesMapToDataType="CIFTI_INDEX_TYPE_SCALARS">'
        f'{named_maps}</MatrixIndicesMap><MatrixIndicesMap AppliesToMatrixDimension="1" '
        f'IndicesMapToDataType="{BRAIN_MODELS}">{layout.brain_models.xml.decode()}</MatrixIndicesMap></Matrix></CIFTI>'
    )
    header = nib.Nifti2Header(endianness="<")
    header.set_data_shape((1, 1, 1, 1, *rows.shape[::-1]))
    header.set_data_dtype(np.float32)
    header["intent_code"] = _DENSE_SCALAR
    header["intent_name"] = b"ConnDenseScalar"
    header.extensions.append(nib.nifti1.Nifti1Extension(CIFTI_EXTENSION, xml.encode()))
    header.write_to(file := io.BytesIO())
    return file.getvalue() + rows.tobytes()


def mesh_bytes(surface: Surface, hemisphere: str) -> bytes:
    """The content of a .surf.gii file. nibabel's writer compresses four times as slowly."""
    # Workbench takes a mesh's structure from its array of points.
    about = {"AnatomicalStructurePrimary": _STRUCTURES[hemisphere], "GeometricType": "Anatomical"}
    entries = "".join(f"<MD><Name>{name}</Name><Value>{value}</Value></MD>" for name, value in about.items())
    identity = "1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1"
    coordinates = (
        "<CoordinateSystemTransformMatrix><DataSpace>NIFTI_XFORM_UNKNOWN</DataSpace><TransformedSpace>"
        f"NIFTI_XFORM_UNKNOWN</TransformedSpace><MatrixData>{identity}</MatrixData></CoordinateSystemTransformMatrix>"
    )
    points = _data_array(
        surface.points.astype("<f4"), "POINTSET", f"<MetaData>{entries}</MetaData>{coordinates}"
    )
    triangles = _data_array(surface.triangles.astype("<i4"), "TRIANGLE", "<MetaData/>")
    return (
        '<?xml version="1.0" encoding="UTF-8"?><GIFTI Version="1.0" NumberOfDataArrays="2"><MetaData/><LabelTable/>'
        f"{points}{triangles}</GIFTI>"
    ).encode()


def _data_array(values: Array, intent: str, description: str) -> str:
    data = base64.b64encode(zlib.compress(values.tobytes(), level=1)).decode()
    return (
        f'<DataArray Intent="NIFTI_INTENT_{intent}" DataType="NIFTI_TYPE_{values.dtype.name.upper()}" '
        f'ArrayIndexingOrder="RowMajorOrder" Dimensionality="2" Dim0="{len(values)}" Dim1="3" '
        'Encoding="GZipBase64Binary" Endian="LittleEndian" ExternalFileName="" ExternalFileOffset="0">'
        f"{description}<Data>{data}</Data></DataArray>"
    )
