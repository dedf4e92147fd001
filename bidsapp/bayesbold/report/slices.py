"""Slices through the brain, with the subject's left on the left whatever the file's storage order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Array, Floats
from bayesbold.dataset.images import Volume
from bayesbold.report.drawing import (
    Figure,
    Frame,
    Layer,
    Picture,
    data_uri,
    draw_lesion,
    draw_no_data,
    outline,
)
from bayesbold.resources import in_order
from bayesbold.space.hull import Hull
from bayesbold.space.warp import values_at

SLICES = 7
LARGE_PIXELS, SMALL_PIXELS = 340, 170
_EDGE = (255, 176, 0)
_BRAIN_GREY, _AIR_GREY = 160, 20
_MARGIN_MM, _INSIDE_HULL_MM = 16, -3.0


@dataclass(frozen=True)
class Cut(Frame):
    """A slice, with the world point of every pixel."""

    points: Floats = field(kw_only=True)
    """(height, width, 3)."""
    _indices: dict[object, Array] = field(default_factory=dict)

    def ringed(self, point: Floats) -> "Cut":
        distances = np.abs(self.points - point) @ np.ones(3)
        top, left = 100 * np.array(np.unravel_index(distances.argmin(), distances.shape)) / distances.shape
        return replace(self, peak=(round(left, 1), round(top, 1)))

    def sample(self, volume: Volume) -> Array:
        """The nearest voxels' values, and 0 outside. A result's maps share their grid, and so their indices."""
        grid = volume.grid
        if (key := (grid.shape, grid.affine.tobytes())) not in self._indices:
            numbers = np.arange(1, volume.values.size + 1, dtype=np.int32).reshape(grid.shape, order="F")
            self._indices[key] = values_at(numbers, grid, self.points.reshape(-1, 3), order=0)
        found: Array = np.append(np.float32(0), volume.values.ravel("F"))[self._indices[key]]
        return found.reshape(self.points.shape[:2])

    def interpolate(self, volume: Volume) -> Array:
        return values_at(volume.values, volume.grid, self.points.reshape(-1, 3), order=1).reshape(
            self.points.shape[:2]
        )


class Cutter:
    """Cuts along the grid's own planes. A normal of 0 is the nearest to sagittal, 1 to coronal and 2 to axial."""

    def __init__(self, brain: Volume, sides_known: bool) -> None:
        orientation = nib.orientations.io_orientation(brain.grid.affine)
        self._affine = brain.grid.affine @ nib.orientations.inv_ornt_aff(orientation, brain.grid.shape)
        inside = np.argwhere(nib.orientations.apply_orientation(brain.values != 0, orientation))
        self._low, self._high = (
            (inside.min(axis=0), inside.max(axis=0)) if len(inside) else np.zeros((2, 3), int)
        )
        self._sizes, self._sides_known = np.linalg.norm(self._affine[:3, :3], axis=0), sides_known
        spans = self._high - self._low
        self._extent = (spans + 1) * self._sizes + _MARGIN_MM
        self._only_normal = None if spans.min() > 2 else 2 - int(np.argmin(spans[::-1]))

    def three_planes(self, point: Floats | None, pixels: int) -> list[Cut]:
        """Through a point, or through the middle; one plane if the data are a thin slab."""
        voxel = (self._low + self._high) // 2 if point is None else self._voxel(point)
        normals = range(3) if self._only_normal is None else [self._only_normal]
        extent = self._extent.max(), self._extent[1:].max()
        cuts = [self._cut(normal, voxel, extent, pixels) for normal in normals]
        return cuts if point is None else [each.ringed(point) for each in cuts]

    def row(self, peaks: Sequence[Floats] = (), normal: int = 2, count: int = SLICES) -> list[Cut]:
        """Through the peaks, and spread over the rest."""
        normal = normal if self._only_normal is None else self._only_normal
        wanted, middle = [round(self._voxel(peak)[normal]) for peak in peaks], (self._low + self._high) / 2
        planes = _spread(wanted, int(self._low[normal]), int(self._high[normal]), count)
        width, height = np.delete(self._extent, normal)
        return [
            self._cut(normal, np.where(np.arange(3) == normal, plane, middle), (width, height), SMALL_PIXELS)
            for plane in planes
        ]

    def _voxel(self, point: Floats) -> Floats:
        voxel: Floats = np.rint(apply_affine(np.linalg.inv(self._affine), point))
        return voxel

    def _cut(self, normal: int, through: Floats, extent: tuple[float, float], pixels: int) -> Cut:
        axes, middle = [axis for axis in range(3) if axis != normal], (self._low + self._high) / 2
        across, up = (
            middle[axis] + np.arange(-length / 2, length / 2, max(extent) / pixels) / self._sizes[axis]
            for axis, length in zip(axes, extent, strict=True)
        )
        voxels = np.full((len(up), len(across), 3), float(through[normal]))
        voxels[..., axes[0]], voxels[..., axes[1]] = across, up[::-1, None]
        sides = ("?", "?") if not self._sides_known else ("L", "R") if normal else ("P", "A")
        label = f"{'xyz'[normal]} = {round(apply_affine(self._affine, through)[normal])}"
        return Cut(label, sides, points=apply_affine(self._affine, voxels))


def _spread(wanted: list[int], low: int, high: int, count: int) -> list[int]:
    planes: list[int] = []
    for plane in wanted:
        if len(planes) < count - 2 and all(abs(plane - other) > (high - low) // 25 for other in planes):
            planes.append(plane)
    margin = (high - low) // 12
    candidates = range(low + margin, high - margin + 1)
    while len(planes) < count and set(candidates) - set(planes):
        gaps = {
            plane: min(abs(plane - other) for other in (*planes, low - 1, high + 1)) for plane in candidates
        }
        planes.append(max(gaps, key=gaps.__getitem__))
    return sorted(planes)


class Ground:
    """What maps are drawn on: the underlay, chequered where there is brain but no data, and a lesion's outline."""

    def __init__(
        self,
        underlay: Volume,
        has_data: Volume,
        lesion: Volume | None,
        threads: int = 1,
        shows_gaps: bool = True,
    ) -> None:
        self._threads = threads
        self._backdrops: dict[int, tuple[Cut, Floats]] = {}
        brain_values = values_at(underlay.values, underlay.grid, _some_points(has_data), order=0)
        self._underlay = _brightened(underlay, brain_values)
        self.has_data = has_data
        self.lesion = lesion
        brain = has_data.values > 0
        if shows_gaps:
            brain = Hull.around(brain, has_data.grid, _INSIDE_HULL_MM).mask(has_data.grid)
        self._gaps = Volume((brain & (has_data.values == 0)).astype(np.float32), has_data.grid)

    def tissue(self) -> Volume:
        """The voxels with data, less those in the air. Maps of other software often fill their whole box."""
        grid = self.has_data.grid
        is_tissue = self.has_data.values > 0
        points = apply_affine(grid.affine, np.argwhere(is_tissue))
        is_bright = values_at(self._underlay.values, self._underlay.grid, points, order=0) > _AIR_GREY
        if is_bright.any():
            is_tissue[is_tissue] = is_bright
        return Volume(is_tissue.astype(np.float32), grid)

    def figure(self, caption: str, cuts: Sequence[Cut], layer: Layer) -> Figure:
        """The layer's images are on the grid of `has_data`."""
        pictures = in_order(lambda cut: self._picture(cut, layer), cuts, self._threads)
        return Figure(caption, list(pictures), layer.scale)

    def _backdrop(self, cut: Cut) -> Floats:
        """Most figures share their cuts, so each is drawn once. Keeping the cut keeps its id from being reused."""
        if id(cut) not in self._backdrops:
            picture = _grey(cut, self._underlay)
            draw_no_data(picture, cut.sample(self._gaps) > 0)
            self._backdrops[id(cut)] = (cut, picture)
        return self._backdrops[id(cut)][1]

    def _picture(self, cut: Cut, layer: Layer) -> Picture:
        def sample(values: Array) -> Array:
            return cut.sample(Volume(values, self.has_data.grid))

        picture = layer.drawn_on(self._backdrop(cut), sample, self.has_data.values)
        if self.lesion is not None:
            draw_lesion(picture, cut.sample(self.lesion) > 0)
        return Picture(cut, data_uri(picture), layer.hatch(sample))


def _brightened(picture: Volume, brain_values: Array) -> Volume:
    """The scalp's fat is far brighter than the brain. A mask may also reach into the air."""
    tissue_values = brain_values[brain_values > _AIR_GREY]
    brain_level = np.median(tissue_values) if tissue_values.size else _BRAIN_GREY
    return Volume(np.minimum(picture.values * np.float32(_BRAIN_GREY / brain_level), 310), picture.grid)


def _some_points(mask: Volume) -> Floats:
    points: Floats = apply_affine(mask.grid.affine, np.argwhere(mask.values)[::11])
    return points


def _grey(cut: Cut, underlay: Volume) -> Floats:
    return np.repeat(0.8 * cut.interpolate(underlay)[..., None], 3, axis=2)


def contour_figure(caption: str, shown: Volume, outlined: Volume, cuts: Sequence[Cut]) -> Figure:
    """One image under the contours of another."""
    slices = []
    shown = _brightened(shown, shown.values[outlined.values > 50])
    for cut in cuts:
        picture, smooth = _grey(cut, shown), ndimage.gaussian_filter(cut.interpolate(outlined), 1.5)
        for level in (50, 170):
            picture[outline(smooth > level, 1)] = _EDGE
        slices.append(Picture(cut, data_uri(picture)))
    return Figure(caption, slices)


def cutter_for(picture: Volume) -> Cutter:
    """Around the tissue of a stored picture."""
    return Cutter(Volume((picture.values > 60).astype(np.float32), picture.grid), sides_known=True)
