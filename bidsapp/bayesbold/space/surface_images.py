"""Encodes maps on the surface: a CIFTI file on the input's own rows, or a GIFTI file for each hemisphere."""

import io
import re
from typing import Any
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from bayesbold.arrays import Array
from bayesbold.dataset.surfaces.cifti import BRAIN_MODELS, CIFTI_EXTENSION
from bayesbold.dataset.surfaces.gifti import STRUCTURE_KEY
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


def mesh_image(surface: Surface, hemisphere: str | None = None) -> GiftiImage:
    """As a .surf.gii file holds it."""
    # Workbench takes a mesh's structure from its array of points.
    about = GiftiMetaData(GeometricType="Anatomical")
    if hemisphere:
        about[STRUCTURE_KEY] = _STRUCTURES[hemisphere]
    points = GiftiDataArray(surface.points.astype(np.float32), "NIFTI_INTENT_POINTSET", meta=about)
    triangles = GiftiDataArray(surface.triangles.astype(np.int32), "NIFTI_INTENT_TRIANGLE")
    return GiftiImage(darrays=[points, triangles])
