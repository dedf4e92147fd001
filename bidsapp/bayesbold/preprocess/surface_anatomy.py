"""Places a mesh on the cortex, with an atlas and a lesion."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Bools, Floats
from bayesbold.config.steps import SideImages
from bayesbold.dataset.images import Grid, grid_of, open_image
from bayesbold.dataset.runs import NATIVE, T1W
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.labels import read_surface_atlas, read_surface_mask
from bayesbold.dataset.surfaces.meshes import SurfaceFiles, read_surface
from bayesbold.dataset.surfaces.names import HEMISPHERES, is_surface_file, with_other_hemisphere
from bayesbold.domain import Mesh
from bayesbold.errors import DataError, UsageError
from bayesbold.in_memory import File
from bayesbold.notices import note, warn
from bayesbold.preprocess.image_spaces import is_cut_from, space_in_name
from bayesbold.preprocess.registrations import read_lesion_mask
from bayesbold.space.output import Atlas, Lesion
from bayesbold.space.surface_output import Cortex, SurfaceOutput
from bayesbold.text import listed

_SPHERICAL = 0.02
"""A mesh is a sphere if its distance from its centre varies by less than this share."""


@dataclass(frozen=True)
class SurfaceAnatomy:
    """Where the fitted vertices lie."""

    lattice: Mesh
    output: SurfaceOutput
    images: SideImages
    files: SurfaceFiles

    def read_prior_map(self) -> None:
        if self.images.prior_map:
            raise UsageError("--prior-map needs a volume, and the data lie on a surface; leave it out")


def read_cortex(layout: Grayordinates, files: SurfaceFiles) -> Cortex:
    """Read the meshes."""
    surfaces = {hemisphere: read_surface(paths) for hemisphere, paths in files.meshes.items()}
    for hemisphere, surface in surfaces.items():
        radii = np.linalg.norm(surface.points - surface.points.mean(axis=0), axis=1)
        name = files.meshes[hemisphere][0].name
        if radii.std() < _SPHERICAL * radii.mean() or "inflated" in name:
            warn(
                "distorted_mesh",
                f"{name} is a sphere or an inflated surface, so areas, distances and coordinates are not the "
                "brain's. Give the midthickness surface with --mesh.",
            )
    return Cortex(layout, surfaces)


def cortex_mask(layout: Grayordinates, files: SurfaceFiles, given: File | None, has_data: Bools) -> Bools:
    """The user's mask; or else all but the medial wall. `has_data` is an image, and limits both."""
    paths = with_other_hemisphere(given) if given else files.cortex_masks
    if not paths:
        # CIFTI leaves the wall out, and so does a GIFTI file with no values there.
        if layout.brain_models is None and has_data.mean() > 0.97:
            note(
                "no_medial_wall",
                "No mask of the medial wall was found, so every vertex that has data is analysed. The wall is no "
                "cortex: disregard what is found there, or leave it out with --mask.",
            )
        return has_data
    mask = read_surface_mask(paths, layout) & has_data
    if not mask.any():
        raise DataError(f"{paths[0]}: the mask is empty where there are data")
    left_out = [
        f"the {HEMISPHERES[side]} hemisphere"
        for side in layout.vertex_counts
        if not mask[layout.vertices_of(side)].any()
    ]
    if layout.subcortex and not mask[layout.vertex_count :].any():
        left_out.append("the subcortex")
    if left_out:
        note(
            "part_not_analysed", f"{listed(path.name for path in paths)} leaves out {' and '.join(left_out)}."
        )
    return mask


def place_on_surface(
    cortex: Cortex, mesh: Mesh, files: SurfaceFiles, images: SideImages, t1w: Path | None = None
) -> SurfaceAnatomy:
    """`t1w` is the image whose coordinates the meshes have, if they are the subject's own."""
    positions = mesh.to_volume(np.arange(mesh.size, dtype=np.int32), -1)
    output = SurfaceOutput(cortex, mesh, positions)
    atlas = None
    if paths := with_other_hemisphere(images.atlas) if images.atlas else files.atlas:
        labels, names = read_surface_atlas(paths, cortex.layout)
        atlas = Atlas(labels * mesh.mask, names, " and ".join(path.name for path in paths))
    if images.laterality_regions and atlas is None:
        raise UsageError("--laterality-regions needs named regions: give --atlas")
    regions = (
        atlas.regions(images.laterality_regions)
        if atlas and images.laterality_regions
        else cortex.layout.cerebrum()
    )
    lesion = _read_lesion(images.lesion_mask, output, t1w) if images.lesion_mask else None
    return SurfaceAnatomy(
        mesh, replace(output, atlas=atlas, lesion=lesion, laterality_mask=regions), images, files
    )


def _read_lesion(path: Path, output: SurfaceOutput, t1w: Path | None) -> Lesion:
    points = output.cortex.points
    if is_surface_file(path):
        mask = read_surface_mask(with_other_hemisphere(path), output.layout)
        lesion = Lesion(mask, points[mask], output.mesh.spacing_mm)
    else:
        lesion = _lesion_in_t1w(path, points, t1w)
    if not len(lesion.points):
        raise DataError(f"{path}: the lesion mask is empty")
    return lesion


def _lesion_in_t1w(path: Path, vertices: Floats, t1w: Path | None) -> Lesion:
    """A lesion in the white matter reaches no vertex, and still has a distance from each."""
    volume = read_lesion_mask(path)
    if t1w is None or not _is_aligned_with(path, volume.grid, t1w):
        raise DataError(
            f"{path}: on a surface, a lesion must be a mask of that surface; or, with --space fsnative, a volume that "
            "was drawn on fMRIPrep's T1w image"
        )
    inside = volume.values > 0
    voxels = np.rint(apply_affine(np.linalg.inv(volume.grid.affine), vertices)).astype(int)
    is_in_view = ((voxels >= 0) & (voxels < volume.grid.shape)).all(axis=1)
    mask = is_in_view & inside[tuple((voxels * is_in_view[:, None]).T)]
    return Lesion(mask, apply_affine(volume.grid.affine, np.argwhere(inside)), max(volume.grid.voxel_size))


def _is_aligned_with(path: Path, grid: Grid, t1w: Path) -> bool:
    if named := space_in_name(path, NATIVE):
        return named == T1W
    return is_cut_from(grid, grid_of(open_image(t1w), t1w.name))
