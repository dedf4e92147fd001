"""Z maps on one lattice, for a model that takes them."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats, Ints
from bayesbold.checks.copies import copied_maps
from bayesbold.contrast.data import Z_UNITS, ContrastData
from bayesbold.dataset.images import Grid
from bayesbold.domain import Lattice
from bayesbold.errors import DataError
from bayesbold.fitting.fit_input import FitInput, Target, volume_anatomy
from bayesbold.notices import Notice, issue
from bayesbold.plugin import ZMaps
from bayesbold.preprocess.run_alignment import alignment
from bayesbold.space.warp import values_at

LEAST_OVERLAP = 0.5


def joined_maps(inputs: Sequence[ContrastData], outputs: Sequence[ContrastData], align: bool) -> FitInput:
    """On the voxels that all maps cover. They move by nearest neighbour, since anything else would smooth them."""
    first = volume_anatomy(inputs[0])
    matrices = []
    sources = []
    for contrast in inputs:
        own = volume_anatomy(contrast)
        matrix = alignment(first.registrations, own.registrations, contrast.name) if align else None
        matrices.append(np.eye(4) if matrix is None else matrix)
        sources.append(_nearest(first.lattice, first.grid, matrices[-1], own.lattice, own.grid))
    is_shared = np.min(sources, axis=0) >= 0
    smallest_mm3 = min(
        contrast.anatomy.lattice.size * volume_anatomy(contrast).grid.voxel_volume for contrast in inputs
    )
    if is_shared.sum() * first.grid.voxel_volume < LEAST_OVERLAP * smallest_mm3:
        names = " and ".join(contrast.name for contrast in inputs)
        raise DataError(f"{names}: the maps overlap too little; are they aligned?")
    shared_mask = first.lattice.to_volume(is_shared)
    lattice = Lattice(shared_mask, first.lattice.voxel_size, slice_axis=first.lattice.slice_axis)
    sources = [voxels[is_shared] for voxels in sources]

    def gathered(maps: Sequence[Floats]) -> ZMaps:
        values = [z[voxels] for z, voxels in zip(maps, sources, strict=True)]
        return ZMaps(lattice, np.array(values, np.float32))

    def null_maps() -> ZMaps:
        return gathered([contrast.nulls.z(number) for number, contrast in enumerate(inputs)])

    targets = []
    for contrast, source, matrix, voxels in zip(outputs, inputs, matrices, sources, strict=False):
        own = volume_anatomy(source)
        positions = _nearest(own.lattice, own.grid, np.linalg.inv(matrix), lattice, first.grid)
        targets.append(Target(contrast, own.output.through(positions), voxels))
    maps = gathered([contrast.z for contrast in inputs])
    for copy, original in copied_maps(maps.values).items():
        text = (
            f"{inputs[copy].name} repeats {inputs[original].name}, so their noise counts as agreement and the result "
            "has no error rate. Give each map once."
        )
        issue(Notice("repeated_map", text, voids_error_rate=True))
    return FitInput(maps, targets, Z_UNITS, null_maps)


def _nearest(lattice: Lattice, grid: Grid, matrix: Floats, other: Lattice, other_grid: Grid) -> Ints:
    points = apply_affine(matrix @ grid.affine, lattice.coordinates)
    return values_at(other.to_volume(np.arange(other.size), -1), other_grid, points, order=0, outside=-1)
