"""A hemisphere's mesh, from GIFTI or from FreeSurfer's own format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.dataset.surfaces import gifti
from bayesbold.dataset.surfaces.names import hemisphere_in_name, is_gifti
from bayesbold.dataset.surfaces.values import known_hemisphere
from bayesbold.errors import DataError
from bayesbold.in_memory import File
from bayesbold.text import require_file

MOST_NEIGHBOURS = 40
"""A cortical mesh has about six. Every vertex gets room for as many as the busiest one has."""
_FREESURFER_TRIANGLES = b"\xff\xff\xfe"


@dataclass(frozen=True)
class SurfaceFiles:
    """The files that describe the cortex of a run or a map."""

    meshes: Mapping[str, tuple[File, ...]]
    """By hemisphere: one mesh, or the white and the pial one, whose mean is taken."""
    cortex_masks: tuple[File, ...] = ()
    """They leave out the medial wall."""
    atlas: tuple[File, ...] = ()

    @property
    def paths(self) -> list[File]:
        return [*(path for own in self.meshes.values() for path in own), *self.cortex_masks, *self.atlas]


@dataclass(frozen=True, eq=False)
class Surface:
    """One hemisphere's mesh."""

    points: Floats
    """(vertices, 3), in mm."""
    triangles: Ints


def mesh_header(path: File) -> tuple[str, int]:
    """Its hemisphere, and its number of vertices."""
    if isinstance(path, Path) and not is_gifti(path):
        return known_hemisphere(path, hemisphere_in_name(path)), len(_read_freesurfer(path).points)
    header = gifti.read_header(path)
    if not header.is_mesh:
        raise DataError(
            f"{path}: it holds values, and no mesh; give a file such as hemi-L_midthickness.surf.gii"
        )
    count = header.first_shape[0] if header.intent == "POINTSET" else len(_read_gifti(path).points)
    return known_hemisphere(path, header.hemisphere), count


def read_surface(paths: Sequence[File]) -> Surface:
    """One mesh, or the mean of several with the same triangles."""
    surfaces = [_checked(path, _read(path)) for path in paths]
    first = surfaces[0]
    if any(other.points.shape != first.points.shape for other in surfaces):
        raise DataError(f"{paths[0]} and {paths[-1]}: the meshes differ in their number of vertices")
    return Surface(np.mean([surface.points for surface in surfaces], axis=0, dtype=float), first.triangles)


def _read(path: File) -> Surface:
    return _read_freesurfer(path) if isinstance(path, Path) and not is_gifti(path) else _read_gifti(path)


def _read_gifti(path: File) -> Surface:
    gifti.read_header(path)
    arrays = dict(gifti.stream_arrays(path))
    if not {"POINTSET", "TRIANGLE"} <= set(arrays):
        raise DataError(f"{path}: it is no mesh, for it lacks the points or the triangles")
    return Surface(arrays["POINTSET"], arrays["TRIANGLE"])


def _read_freesurfer(path: Path) -> Surface:
    from nibabel.freesurfer.io import read_geometry

    require_file(path)
    with path.open("rb") as file:
        if file.read(3) != _FREESURFER_TRIANGLES:
            raise DataError(f"{path}: it is neither a GIFTI mesh nor one of FreeSurfer's")
        # Two lines of text come before the counts.
        file.readline()
        file.readline()
        counts = np.frombuffer(file.read(8).ljust(8, b"\xff"), ">u4")
        if file.tell() + 12 * int(counts.sum(dtype=np.int64)) > path.stat().st_size:
            raise DataError(f"{path}: the file is truncated or damaged (it claims {counts[0]:,} vertices)")
    try:
        points, triangles = read_geometry(path)
    except ValueError as error:
        raise DataError(f"{path}: the file is truncated or damaged ({error})") from None
    return Surface(points, triangles)


def _checked(path: File, surface: Surface) -> Surface:
    points, triangles = surface.points, surface.triangles
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not np.isfinite(points).all():
        raise DataError(f"{path}: the mesh is damaged, for it needs three finite coordinates for each vertex")
    if (
        triangles.dtype.kind == "f"
        or not triangles.size
        or triangles.min() < 0
        or triangles.max() >= len(points)
    ):
        raise DataError(f"{path}: the mesh is damaged, for its triangles name vertices that it does not have")
    triangles = triangles.astype(np.int64)
    if (busiest := np.bincount(triangles.ravel()).max()) > MOST_NEIGHBOURS:
        raise DataError(f"{path}: it is no cortical mesh, for {busiest:,} triangles meet at one vertex")
    return Surface(points, triangles)
