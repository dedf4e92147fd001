"""Places a lattice in its output space, with the underlay, a lesion, an atlas and the midline."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Bools, Floats, Ints
from bayesbold.config.steps import SideImages
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.runs import NATIVE, T1W
from bayesbold.domain import Lattice
from bayesbold.errors import UsageError
from bayesbold.preprocess.cerebellum import is_in_cerebellum, to_template
from bayesbold.preprocess.midline import find_midline
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.side_images import (
    read_atlas,
    read_labels,
    read_lesion,
    read_prior_map,
    template_atlas,
)
from bayesbold.space.grid_output import GridOutput
from bayesbold.space.hull import Hull
from bayesbold.space.output import Atlas
from bayesbold.space.templates import BUNDLED, OUTPUT_MM, find_template
from bayesbold.space.warp import Warp, box_around, resample, values_at, world_points

FINEST_WARPED_MM = 1.0


@dataclass(frozen=True)
class VolumeAnatomy:
    """Where the fitted voxels lie."""

    lattice: Lattice
    registrations: Registrations
    output: GridOutput
    images: SideImages

    @property
    def grid(self) -> Grid:
        return self.registrations.reference.grid

    def read_parcels(self) -> Ints | None:
        """The user's atlas at the fitted voxels."""
        if self.images.atlas is None:
            return None
        return read_labels(self.images.atlas, self.registrations, self._points())

    def read_prior_map(self) -> Floats | None:
        """It may need a registration to a template."""
        if self.images.prior_map is None:
            return None
        template = self.images.template or BUNDLED
        return read_prior_map(self.images.prior_map, self.registrations, self._points(), template)

    def _points(self) -> Floats:
        points: Floats = apply_affine(self.grid.affine, self.lattice.coordinates)
        return points


def place(
    lattice: Lattice, registrations: Registrations, images: SideImages, space: str = NATIVE
) -> VolumeAnatomy:
    """`space` is the output's; native stands for the lattice's own grid."""
    head = registrations.reference
    grid, to_fitted = _destination(registrations, space)
    positions = lattice.to_volume(np.arange(lattice.size, dtype=np.int32), -1)
    if space != NATIVE:
        points = to_fitted(world_points(grid))
        positions = values_at(positions, head.grid, points, order=0, outside=-1).reshape(grid.shape)
        head = resample(head, grid, to_fitted)
    midline = find_midline(head, positions >= 0)
    underlay, to_t1w = _underlay(registrations, space, to_fitted)
    output = GridOutput(
        grid, positions, registrations.reference.grid.affine, to_fitted, underlay, midline, to_t1w=to_t1w
    )
    if images.atlas:
        atlas: Atlas | None = read_atlas(images.atlas, registrations, output)
    else:
        atlas = template_atlas(registrations.own if space == NATIVE else space, output)
    if images.laterality_regions and atlas is None:
        raise UsageError(
            "--laterality-regions needs named regions: give --atlas, or a --space that has an atlas"
        )
    regions = atlas.regions(images.laterality_regions) if atlas and images.laterality_regions else None
    if regions is None and midline is not None:
        regions = _cerebrum(registrations, space, output)
    lesion = read_lesion(images.lesion_mask, registrations, output) if images.lesion_mask else None
    output = replace(output, atlas=atlas, lesion=lesion, laterality_mask=regions)
    return VolumeAnatomy(lattice, registrations, output, images)


def _cerebrum(registrations: Registrations, space: str, output: GridOutput) -> Bools | None:
    """On the output grid. None where the cerebellum cannot be found."""
    points = output.points(np.argwhere(output.mask))
    if not (registrations.own if space == NATIVE else space).startswith("MNI152"):
        matrix = to_template(registrations.brain, registrations.reference.grid)
        if matrix is None:
            return None
        points = apply_affine(matrix, output.to_fitted(points))
    cerebrum = output.mask
    cerebrum[output.mask] = ~is_in_cerebellum(points)
    return cerebrum


def _destination(registrations: Registrations, space: str) -> tuple[Grid, Warp]:
    """The output grid, and the warp from it to the fitted world."""
    grid = registrations.reference.grid
    if space == NATIVE:
        return grid, Warp()
    if space != T1W:
        template = find_template(space)
        return template.output_grid(template.read()[0]), registrations.from_space(space)
    from_t1w = registrations.from_t1w_image()
    assert registrations.t1w is not None
    brain = from_t1w.inverse(apply_affine(grid.affine, np.argwhere(registrations.brain)))
    return box_around(
        brain, min(OUTPUT_MM, *grid.voxel_size), 6.0, registrations.t1w.volume.grid.code
    ), from_t1w


def _underlay(registrations: Registrations, space: str, to_fitted: Warp) -> tuple[Volume, Floats | None]:
    """The T1w image at its own resolution, without the face; and the rigid move to its world, if there is one."""
    reference, t1w = registrations.reference, registrations.t1w
    if space not in (NATIVE, T1W):
        template, brain = find_template(space).read()
        if t1w is None:
            return template, None
        points = apply_affine(template.grid.affine, np.argwhere(brain)[::7])
        grid = box_around(
            points, max(FINEST_WARPED_MM, min(t1w.volume.grid.voxel_size)), 6.0, template.grid.code
        )
        warped = resample(
            t1w.volume, grid, to_fitted.then(np.linalg.inv(registrations.from_t1w_image().matrix))
        )
        return Hull.without_face(brain, template.grid).cut(warped), None
    if t1w is None:
        return reference, None
    to_t1w = np.linalg.inv(registrations.from_t1w_image().matrix)
    head = Hull.without_face(
        registrations.brain, replace(reference.grid, affine=to_t1w @ reference.grid.affine)
    )
    cut, to_t1w = head.cut(t1w.volume), to_t1w @ to_fitted.matrix
    underlay = Volume(cut.values, replace(cut.grid, affine=np.linalg.inv(to_t1w) @ cut.grid.affine))
    return underlay, to_t1w if registrations.own in (NATIVE, T1W) else None
