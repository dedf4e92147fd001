"""Maps or a time series on the surface, from one CIFTI file or from a GIFTI file for each hemisphere."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bayesbold.arrays import Float32s, Ints
from bayesbold.dataset.surfaces import gifti
from bayesbold.dataset.surfaces.cifti import CiftiFile, open_cifti
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.names import HEMISPHERES, is_cifti
from bayesbold.errors import DataError, UsageError
from bayesbold.in_memory import File
from bayesbold.text import listed

_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class SurfaceValues:
    """Files whose headers are read and checked."""

    paths: tuple[File, ...]
    """The left comes first."""
    layout: Grayordinates
    map_count: int
    label_names: Sequence[dict[int, str]]
    """Of each file."""
    intent: str = ""
    cifti: CiftiFile | None = None

    def read_map(self, index: int = 0) -> Float32s:
        """One map as an image, with NaN where a CIFTI file has no row."""
        if self.cifti is None:
            parts = [next(islice(gifti.stream_maps(path), index, None)) for path in self.paths]
            return np.concatenate(parts).astype(np.float32)
        assert self.layout.brain_models is not None
        image = np.full(self.layout.shape, np.nan, np.float32)
        image[self.layout.brain_models.rows] = self.cifti.scaled(self.cifti.rows()[:, index])
        return image

    def read_series(self, positions: Ints) -> Float32s:
        """(maps, positions), at these positions of an image. It is NaN at −1, and where the files have no values."""
        series = np.empty((self.map_count, len(positions)), np.float32)
        if self.cifti is None:
            missing = np.full(1, np.nan, np.float32)
            for number, parts in enumerate(zip(*map(gifti.stream_maps, self.paths), strict=True)):
                series[number] = np.concatenate([*parts, missing])[positions]
            return series
        assert self.layout.brain_models is not None
        row_at = np.full(self.layout.shape[0] + 1, -1)
        row_at[self.layout.brain_models.rows] = np.arange(len(self.layout.brain_models.rows))
        rows = row_at[positions]
        stored = self.cifti.rows()
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            series[:, part] = self.cifti.scaled(stored[rows[part]]).T
        series[:, rows < 0] = np.nan
        return series


def open_surface(paths: Sequence[File]) -> SurfaceValues:
    """Read the headers of one CIFTI file, or of one or two GIFTI files."""
    if is_cifti(paths[0]):
        cifti = open_cifti(paths[0])
        return SurfaceValues((paths[0],), cifti.layout, cifti.map_count, [cifti.label_names], cifti=cifti)
    headers: dict[str, tuple[File, gifti.GiftiHeader]] = {}
    for path in paths:
        header = gifti.read_header(path)
        if header.is_mesh:
            raise DataError(f"{path}: it is a mesh, and holds no values; give a mesh after --mesh")
        hemisphere = known_hemisphere(path, header.hemisphere)
        if hemisphere in headers:
            raise UsageError(f"{listed(paths)}: both are of the {HEMISPHERES[hemisphere]} hemisphere")
        headers[hemisphere] = (path, header)
    ordered, found = zip(*(headers[side] for side in sorted(headers)), strict=True)
    if len({header.map_count for header in found}) > 1:
        counts = " and ".join(str(header.map_count) for header in found)
        raise DataError(f"{listed(ordered)}: the hemispheres differ in length, with {counts} volumes")
    layout = Grayordinates({side: headers[side][1].first_shape[0] for side in sorted(headers)})
    names = [header.label_names for header in found]
    return SurfaceValues(ordered, layout, found[0].map_count, names, found[0].intent)


def known_hemisphere(path: File, hemisphere: str | None) -> str:
    """Refuse a file that does not say its side, since a guess could swap left and right."""
    if hemisphere is None:
        raise DataError(f"{path}: it does not say which hemisphere it is; put hemi-L or hemi-R in its name")
    return hemisphere


def require_same_mesh(name: object, layout: Grayordinates, other_name: object, other: Grayordinates) -> None:
    """Raise unless values of one can be matched to the other's."""
    if layout.conflicts_with(other):
        raise DataError(
            f"{name} has {layout.description}, and {other_name} has {other.description}; they must share one mesh, "
            "and one grid for any voxels"
        )
