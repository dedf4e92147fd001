"""Which voxels are analysed, and what the user is told of those that are not."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Bools, Ints
from bayesbold.checks.coverage import clipping_notice, is_much_lost, missed_by_a_mask
from bayesbold.dataset.runs import NATIVE, Run
from bayesbold.domain import Lattice
from bayesbold.errors import DataError
from bayesbold.in_memory import File
from bayesbold.notices import Notice, at_place, issue
from bayesbold.preprocess.reference import Reference
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.volume_anatomy import VolumeAnatomy
from bayesbold.text import listed

_WITNESSES = 12_000


def analysis_mask(
    runs: Sequence[tuple[Run, Reference]], registrations: Registrations, given: File | None
) -> Bools:
    """The user's mask; or else fMRIPrep's; or else the brain of the first reference. `runs` share their space."""
    paths = (
        [given]
        if given
        else [run.preprocessed.mask for run, _ in runs if run.preprocessed and run.preprocessed.mask]
    )
    if not paths:
        return registrations.brain
    masks = [registrations.pull_mask(path, None if given else NATIVE) for path in paths]
    mask: Bools = np.logical_and.reduce(masks)
    if not mask.any():
        raise DataError(f"{paths[0]}: the mask is empty, or lies outside the field of view")
    return mask | _restored(paths, masks, [reference for _, reference in runs]) if len(masks) > 1 else mask


def _restored(paths: Sequence[File], masks: list[Bools], references: Sequence[Reference]) -> Bools:
    """What one run's mask misses is analysed wherever every run shows brain."""
    grid = references[0].volume.grid
    missed = missed_by_a_mask(masks)
    if not missed.any():
        return missed
    restored = missed.copy()
    for reference in references:
        if reference.volume.grid.matches(grid):
            restored &= reference.brain
    names = listed(path.name for path, mask in zip(paths, masks, strict=True) if np.mean(mask[missed]) < 0.75)
    x, y, z = apply_affine(grid.affine, np.median(np.argwhere(missed), axis=0))
    place = (round(x), round(y), round(z))
    text = (
        f"{missed.sum():,} voxels are missing from {names or 'some masks'}, most of all {at_place(place)}. "
    )
    if restored.sum() >= missed.sum() / 2:
        text += f"All runs show brain in {restored.sum():,} of them, and those are analysed."
        issue(Notice("tight_mask", text, "note", place))
    else:
        text += "A run lacks signal there, so they are shown as no data. Leave that run out if you need the place."
        issue(Notice("tight_mask", text, place=place))
    return restored


def witnesses(brain: Bools, mask: Bools) -> Ints:
    """(voxels, 3): some of the brain outside a mask. In a small region alone, a response would look like damage."""
    outside = np.argwhere(brain & ~mask)
    return outside[:: max(1, -(-len(outside) // _WITNESSES))]


def warn_of_lost_voxels(masked: Lattice, is_usable: Bools, anatomy: VolumeAnatomy) -> None:
    """`is_usable` follows the voxels of the mask."""
    if not is_much_lost(masked.mask, masked.to_volume(is_usable)):
        return
    place = anatomy.output.place_of(masked.to_volume(~is_usable))
    text = (
        f"{np.sum(~is_usable):,} of {masked.size:,} voxels have no usable data (missing, constant, or outside the "
        f"field of view at some time), most of all {at_place(place)}. They are left out, and shown as no data."
    )
    issue(Notice("voxels_without_data", text, place=place))


def warn_of_clipping(run: str, is_clipped: Bools, ceiling: float, anatomy: VolumeAnatomy) -> None:
    """`is_clipped` is a volume. Motion correction spreads the clipping to the voxels beside it."""
    if is_clipped.any():
        reached = anatomy.lattice.from_volume(ndimage.binary_dilation(is_clipped))
        place = anatomy.output.place_of(is_clipped)
        issue(clipping_notice(run, int(is_clipped.sum()), ceiling, place, reached))
