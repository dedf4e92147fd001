"""Rows of slices, with the subject's left on the left whatever the file's storage order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset.images import Volume
from bayesbold.report.drawing import DPI, WIDTH_INCHES, data_uri, new_figure
from bayesbold.space.warp import values_at

SLICES = 7
SIGNED = ("#9ff5ff", "#2f8cff", "#2438b8", "#b81d1d", "#ff7a1a", "#fff27a")
_TILE_PIXELS = int(0.91 * WIDTH_INCHES * DPI) // SLICES
_LESION, _NO_DATA, _EDGE = (0.2, 1.0, 0.3), (0.42, 0.3, 0.55), (1.0, 0.25, 0.2)


@dataclass(frozen=True)
class Cuts:
    """The world point of every pixel of a row of slices."""

    points: Floats
    """(height, width, 3)."""
    labels: list[str]
    sides: tuple[str, str]

    def sample(self, volume: Volume, order: int = 0) -> Array:
        found = values_at(volume.values, volume.grid, self.points.reshape(-1, 3), order=order)
        return found.reshape(self.points.shape[:2])


def choose_cuts(brain: Volume, peaks: Sequence[Floats], sides_known: bool, normal: int = 2) -> Cuts:
    """Along the grid's own planes that are nearest to axial (`normal` 2) or sagittal (0): through the peaks,
    and spread over the rest."""
    orientation = nib.orientations.io_orientation(brain.grid.affine)
    affine = brain.grid.affine @ nib.orientations.inv_ornt_aff(orientation, brain.grid.shape)
    inside = np.argwhere(nib.orientations.apply_orientation(brain.values != 0, orientation))
    low, high = (
        (inside.min(axis=0), inside.max(axis=0)) if len(inside) else (np.zeros(3, int), np.zeros(3, int))
    )
    normal = normal if (high - low).min() > 2 else 2 - int(np.argmin((high - low)[::-1]))
    across, up = (axis for axis in range(3) if axis != normal)
    wanted = [round(apply_affine(np.linalg.inv(affine), peak)[normal]) for peak in peaks]
    planes = _spread(wanted, int(low[normal]), int(high[normal]))
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    extent = (high - low + 1) * sizes + 16
    pixel_mm = max(
        extent[across] / (_TILE_PIXELS * SLICES // max(len(planes), 3)), extent[up] / (1.9 * _TILE_PIXELS)
    )
    steps = [
        (low[axis] + high[axis]) / 2 + np.arange(-extent[axis] / 2, extent[axis] / 2, pixel_mm) / sizes[axis]
        for axis in (across, up)
    ]
    voxels = np.empty((len(steps[1]), len(planes), len(steps[0]), 3))
    voxels[..., across] = steps[0]
    voxels[..., up] = steps[1][::-1, None, None]
    voxels[..., normal] = np.array(planes)[:, None]
    points = apply_affine(affine, voxels)
    labels = [
        f"{'xyz'[normal]} = {round(points[:, index, :, normal].mean())}" for index in range(len(planes))
    ]
    sides = ("?", "?") if not sides_known else ("L", "R") if across == 0 else ("P", "A")
    return Cuts(points.reshape(len(steps[1]), -1, 3), labels, sides)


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


def backdrop(cuts: Cuts, underlay: Volume, has_data: Volume | None = None) -> Floats:
    """The underlay in grey, striped where there is tissue but no data."""
    grey = np.clip(cuts.sample(underlay, order=1) / 255, 0, 1)
    picture = np.repeat(0.8 * grey[..., None], 3, axis=2)
    if has_data is not None:
        stripes = np.indices(grey.shape).sum(axis=0) % 5 < 2
        picture[(cuts.sample(has_data) == 0) & (grey > 0.15) & stripes] = _NO_DATA
    return picture


def _outline(region: Bools, width: int) -> Bools:
    edge: Bools = ndimage.binary_dilation(region, iterations=width) & ~region
    return edge


def overlay_figure(
    cuts: Cuts, base: Floats, values: Array, shown: Bools, limits: tuple[float, float], lesion: Volume | None
) -> str:
    """Limits that are each other's negative get the signed colours."""
    from matplotlib import colormaps
    from matplotlib.colors import LinearSegmentedColormap

    stops = list(zip((0, 0.25, 0.499, 0.501, 0.75, 1), SIGNED, strict=True))
    colours = (
        LinearSegmentedColormap.from_list("signed", stops)
        if limits[0] == -limits[1]
        else colormaps["viridis"]
    )
    picture = base.copy()
    picture[shown] = colours((values[shown] - limits[0]) / (limits[1] - limits[0] or 1))[:, :3]
    if lesion is not None:
        picture[_outline(cuts.sample(lesion) > 0, 2)] = _LESION
    return _figure(cuts, picture, (colours, limits))


def registration_figure(moved: Volume, fixed: Volume, normal: int) -> str:
    """The moved image, under the edges of the fixed one."""
    cuts = choose_cuts(Volume((fixed.values > 60).astype(np.float32), fixed.grid), [], True, normal)
    picture, smooth = backdrop(cuts, moved), ndimage.gaussian_filter(cuts.sample(fixed, order=1), 1.5)
    for level in (50, 170):
        picture[_outline(smooth > level, 1)] = _EDGE
    return _figure(cuts, picture, None)


def _figure(cuts: Cuts, picture: Floats, scale: tuple[Any, tuple[float, float]] | None) -> str:
    """Placed in pixels, with no axes: laying axes out would take longer than all the rest."""
    from matplotlib.transforms import IdentityTransform

    height, width = picture.shape[:2]
    figure = new_figure((height + 30) / DPI, "black")
    figure.figimage((255 * picture).astype(np.uint8), 0, 20)

    def write(x: float, y: float, text: str, align: str) -> None:
        figure.text(x, y, text, color="white", size=9, ha=align, va="center", transform=IdentityTransform())

    tile = width / len(cuts.labels)
    for index, label in enumerate(cuts.labels):
        write((index + 0.5) * tile, 11, label, "center")
        write(index * tile + 9, height + 16, cuts.sides[0], "left")
        write((index + 1) * tile - 9, height + 16, cuts.sides[1], "right")
    if scale:
        colours, (low, high) = scale
        figure.figimage(
            colours(np.linspace(1, 0, height - 10)[:, None].repeat(12, axis=1), bytes=True), width + 14, 25
        )
        for share in (0, 0.5, 1):
            write(width + 32, 25 + share * (height - 10), f"{low + share * (high - low):.3g}", "left")
    return data_uri(figure)
