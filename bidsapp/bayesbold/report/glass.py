"""A glass brain: everything that is significant, seen through the brain from three sides."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from bayesbold.arrays import Array
from bayesbold.dataset.images import Grid, Volume
from bayesbold.report.drawing import Figure, Layer, Picture, data_uri, draw_lesion, outline
from bayesbold.report.slices import Cut, Cutter, Ground
from bayesbold.space.warp import values_at, world_points

_PIXELS = 260
_PAPER_GREY, _THICKEST_GREY, _EDGE_GREY = 255, 195, 110


def glass_brain(
    caption: str, layer: Layer, ground: Ground, cutter: Cutter, midline: Sequence[float] | None
) -> Figure | None:
    """None for a thin slab, which its one slice shows whole. With a midline, each hemisphere gets its own side view."""
    cuts = cutter.three_planes(None, _PIXELS)
    if len(cuts) < 3:
        return None
    grid = ground.has_data.grid
    lesion = np.zeros(grid.shape, np.float32)
    if ground.lesion is not None:
        lesion = values_at(ground.lesion.values, ground.lesion.grid, world_points(grid), order=0).reshape(
            grid.shape
        )
    everywhere = np.ones(grid.shape, bool)
    views = [("from the side", 0, everywhere)]
    if midline is not None:
        is_right = (world_points(grid) @ midline[:3] + midline[3] > 0).reshape(grid.shape)
        views = [("left hemisphere", 0, ~is_right), ("right hemisphere", 0, is_right)]
    views += [("from behind", 1, everywhere), ("from above", 2, everywhere)]
    # For each direction of the world, the image's axis that runs nearest to it.
    axes = np.argsort(nib.orientations.io_orientation(grid.affine)[:, 0])
    tissue = ground.tissue()
    pictures = []
    for label, normal, is_seen in views:
        seen = replace(layer, values=np.where(is_seen, layer.values, np.nan))
        cut = replace(cuts[normal], label=label)
        pictures.append(_projection(cut, int(axes[normal]), seen, tissue, lesion * is_seen))
    return Figure(caption, pictures, layer.scale, columns=len(pictures))


def _projection(cut: Cut, axis: int, layer: Layer, brain: Volume, lesion: Array) -> Picture:
    sample = _sampler(cut, brain.grid)
    thickness = ndimage.gaussian_filter(sample(brain.values.sum(axis=axis, keepdims=True)), 3)
    shares = thickness / max(thickness.max(), 1)
    is_brain = shares > 0.05
    greys = np.where(is_brain, _PAPER_GREY - (_PAPER_GREY - _THICKEST_GREY) * shares, _PAPER_GREY)
    greys[outline(is_brain, 1)] = _EDGE_GREY

    # Along each line of sight, the largest effect hides the others.
    largest = np.abs(np.nan_to_num(layer.values)).argmax(axis=axis, keepdims=True)
    values = np.take_along_axis(layer.values, largest, axis)
    is_shown = ~np.isnan(values)
    flat = Layer(values, layer.scale, significant=np.sign(np.nan_to_num(values)))
    picture = flat.drawn_on(np.repeat(greys[..., None], 3, axis=2), sample, is_shown)
    if lesion.any():
        draw_lesion(picture, sample(lesion.max(axis=axis, keepdims=True)) > 0)
    return Picture(cut, data_uri(picture))


def _sampler(cut: Cut, grid: Grid) -> Callable[[Array], Array]:
    """For an image that is flat along the line of sight."""
    return lambda flat: cut.sample(Volume(np.broadcast_to(flat, grid.shape), grid))
