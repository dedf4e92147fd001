"""Slices through the brain, with the subject's left on the left whatever the file's storage order."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset.images import Volume
from bayesbold.report.drawing import Scale, data_uri
from bayesbold.resources import in_order
from bayesbold.space.hull import Hull
from bayesbold.space.warp import values_at

SLICES = 7
LARGE_PIXELS, SMALL_PIXELS = 340, 170
_LESION, _NO_DATA, _EDGE = (255, 60, 255), (110, 75, 150), (255, 64, 50)
_SIGNIFICANT = (0, 0, 0)
_RULED_OUT_GAIN, _RULED_OUT_TINT = np.array([0.48, 0.68, 0.52]), np.array([0, 20, 8])
_BRAIN_GREY = 160
_MARGIN_MM, _INSIDE_HULL_MM = 16, -3.0


@dataclass(frozen=True)
class Cut:
    """The world point of every pixel of a slice."""

    points: Floats
    """(height, width, 3)."""
    label: str
    sides: tuple[str, str]
    peak: tuple[float, float] | None = None
    """Where to draw a ring, in percent from the left and from the top."""
    _indices: dict[object, Array] = field(default_factory=dict)

    def ringed(self, point: Floats) -> "Cut":
        distances = np.abs(self.points - point).sum(axis=2)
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


@dataclass(frozen=True)
class Figure:
    """A row of slices, each with its picture."""

    caption: str
    slices: list[tuple[Cut, str]]
    scale: Scale | None = None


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

    def row(self, peaks: Sequence[Floats] = (), normal: int = 2) -> list[Cut]:
        """Through the peaks, and spread over the rest."""
        normal = normal if self._only_normal is None else self._only_normal
        wanted, middle = [round(self._voxel(peak)[normal]) for peak in peaks], (self._low + self._high) / 2
        planes = _spread(wanted, int(self._low[normal]), int(self._high[normal]))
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
        return Cut(apply_affine(self._affine, voxels), label, sides)


def _spread(wanted: list[int], low: int, high: int) -> list[int]:
    planes: list[int] = []
    for plane in wanted:
        if len(planes) < SLICES - 2 and all(abs(plane - other) > (high - low) // 25 for other in planes):
            planes.append(plane)
    margin = (high - low) // 12
    candidates = range(low + margin, high - margin + 1)
    while len(planes) < SLICES and set(candidates) - set(planes):
        gaps = {
            plane: min(abs(plane - other) for other in (*planes, low - 1, high + 1)) for plane in candidates
        }
        planes.append(max(gaps, key=gaps.__getitem__))
    return sorted(planes)


class Ground:
    """What maps are drawn on: the underlay, striped where there is brain but no data, and a lesion's outline."""

    def __init__(self, underlay: Volume, has_data: Volume, lesion: Volume | None, threads: int = 1) -> None:
        self._threads = threads
        self._backdrops: dict[int, tuple[Cut, Floats]] = {}
        brain_values = values_at(underlay.values, underlay.grid, _some_points(has_data), order=0)
        self._underlay = _brightened(underlay, brain_values)
        self.has_data = has_data
        self._lesion = lesion
        brain = Hull.around(has_data.values > 0, has_data.grid, _INSIDE_HULL_MM).mask(has_data.grid)
        self._gaps = Volume((brain & (has_data.values == 0)).astype(np.float32), has_data.grid)

    def figure(
        self,
        caption: str,
        cuts: Sequence[Cut],
        values: Volume,
        scale: Scale,
        ruled_out: Volume | None = None,
        outlined: Volume | None = None,
    ) -> Figure:
        """`values` are NaN where nothing is shown."""
        pictures = in_order(
            lambda cut: self._picture(cut, values, scale, ruled_out, outlined), cuts, self._threads
        )
        return Figure(caption, list(zip(cuts, pictures, strict=True)), scale)

    def _backdrop(self, cut: Cut) -> Floats:
        """Most figures share their cuts, so each is drawn once. Keeping the cut keeps its id from being reused."""
        if id(cut) not in self._backdrops:
            picture = _grey(cut, self._underlay)
            stripes = np.indices(picture.shape[:2]).sum(axis=0) % 5 < 2
            picture[(cut.sample(self._gaps) > 0) & stripes] = _NO_DATA
            self._backdrops[id(cut)] = (cut, picture)
        return self._backdrops[id(cut)][1]

    def _picture(
        self, cut: Cut, values: Volume, scale: Scale, ruled_out: Volume | None, outlined: Volume | None
    ) -> str:
        picture = self._backdrop(cut).copy()
        if ruled_out is not None:
            is_quiet = cut.sample(ruled_out) > 0
            picture[is_quiet] = picture[is_quiet] * _RULED_OUT_GAIN + _RULED_OUT_TINT
        sampled = cut.sample(values)
        shown = ~np.isnan(sampled) & (cut.sample(self.has_data) > 0)
        picture[shown] = scale.colours(sampled[shown])
        if outlined is not None:
            picture[_outline(cut.sample(outlined) > 0, 1)] = _SIGNIFICANT
        if self._lesion is not None:
            picture[_outline(cut.sample(self._lesion) > 0, 2)] = _LESION
        return data_uri(picture)


def _brightened(picture: Volume, brain_values: Array) -> Volume:
    """The scalp's fat is far brighter than the brain. A mask may also reach into the air."""
    brain_level = np.median(brain_values[brain_values > 20]) if (brain_values > 20).any() else _BRAIN_GREY
    return Volume(np.minimum(picture.values * np.float32(_BRAIN_GREY / brain_level), 310), picture.grid)


def _some_points(mask: Volume) -> Floats:
    points: Floats = apply_affine(mask.grid.affine, np.argwhere(mask.values)[::11])
    return points


def _grey(cut: Cut, underlay: Volume) -> Floats:
    return np.repeat(0.8 * cut.interpolate(underlay)[..., None], 3, axis=2)


def _outline(region: Bools, width: int) -> Bools:
    edge: Bools = ndimage.binary_dilation(region, iterations=width) & ~region
    return edge


def contour_figure(caption: str, shown: Volume, outlined: Volume, cuts: Sequence[Cut]) -> Figure:
    """One image under the contours of another."""
    slices, shown = [], _brightened(shown, shown.values[outlined.values > 50])
    for cut in cuts:
        picture, smooth = _grey(cut, shown), ndimage.gaussian_filter(cut.interpolate(outlined), 1.5)
        for level in (50, 170):
            picture[_outline(smooth > level, 1)] = _EDGE
        slices.append((cut, data_uri(picture)))
    return Figure(caption, slices)


def cutter_for(picture: Volume) -> Cutter:
    """Around the tissue of a stored picture."""
    return Cutter(Volume((picture.values > 60).astype(np.float32), picture.grid), sides_known=True)
