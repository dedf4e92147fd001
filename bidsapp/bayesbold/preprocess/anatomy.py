"""Places a lattice in its output space, with the underlay, a lesion, an atlas and the midline."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.runs import NATIVE, T1W
from bayesbold.preprocess.midline import find_midline
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.side_images import read_atlas, read_labels, read_lesion, read_prior_map
from bayesbold.sampler import Lattice
from bayesbold.space.output import OutputSpace
from bayesbold.space.templates import BUNDLED, OUTPUT_MM, find_template
from bayesbold.space.warp import Warp, box_around, coarsened, resample, values_at, world_points

UNDERLAY_MM = 1.5


@dataclass(frozen=True)
class Anatomy:
    """Where the fitted voxels lie."""

    lattice: Lattice
    registrations: Registrations
    output: OutputSpace

    @property
    def grid(self) -> Grid:
        return self.registrations.reference.grid

    def read_parcels(self, config: Config) -> Ints | None:
        """The user's atlas at the fitted voxels."""
        return read_labels(config.atlas, self.registrations, self._points()) if config.atlas else None

    def read_prior_map(self, config: Config) -> Floats | None:
        """The user's prior map at the fitted voxels. It may need a registration to a template."""
        if config.prior_map is None:
            return None
        template = BUNDLED if config.derivatives or config.space in (NATIVE, T1W) else config.space
        return read_prior_map(config.prior_map, self.registrations, self._points(), template)

    def _points(self) -> Floats:
        points: Floats = apply_affine(self.grid.affine, self.lattice.coordinates)
        return points


def place(lattice: Lattice, registrations: Registrations, config: Config, space: str = NATIVE) -> Anatomy:
    """`space` is the output's; native stands for the lattice's own grid."""
    head = registrations.reference
    grid, to_fitted, underlay = _destination(registrations, space)
    positions = lattice.to_volume(np.arange(lattice.size, dtype=np.int32), -1)
    if space != NATIVE:
        points = to_fitted(world_points(grid))
        positions = values_at(positions, head.grid, points, order=0, outside=-1).reshape(grid.shape)
        head = resample(head, grid, to_fitted)
    midline = find_midline(head, positions >= 0)
    output = OutputSpace(grid, positions, registrations.reference.grid.affine, to_fitted, underlay, midline)
    atlas = read_atlas(config.atlas, registrations, output) if config.atlas else None
    lesion = read_lesion(config.lesion_mask, registrations, output) if config.lesion_mask else None
    return Anatomy(lattice, registrations, replace(output, atlas=atlas, lesion=lesion))


def _destination(registrations: Registrations, space: str) -> tuple[Grid, Warp, Volume]:
    """The output grid, the warp from it to the fitted world, and the underlay."""
    reference = registrations.reference
    if space not in (NATIVE, T1W):
        volume, _ = (template := find_template(space)).read()
        grid = template.output_grid(volume)
        return grid, registrations.from_space(space), coarsened(volume, grid)
    if registrations.t1w is None and space == NATIVE:
        return reference.grid, Warp(), reference
    from_t1w = registrations.from_t1w_image()
    assert registrations.t1w is not None
    t1w = registrations.t1w.volume
    brain = apply_affine(reference.grid.affine, np.argwhere(registrations.brain))
    voxel_mm = max(UNDERLAY_MM, min(t1w.grid.voxel_size))
    if space == NATIVE:
        to_t1w = Warp(np.linalg.inv(from_t1w.matrix))
        return reference.grid, Warp(), coarsened(t1w, box_around(brain, voxel_mm, 12.0), to_t1w)
    brain = from_t1w.inverse(brain)
    grid = box_around(brain, min(OUTPUT_MM, *reference.grid.voxel_size), 6.0, t1w.grid.code)
    return grid, from_t1w, coarsened(t1w, box_around(brain, voxel_mm, 12.0))
