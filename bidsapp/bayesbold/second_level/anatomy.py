"""Where a cohort's maps lie: on a grid with an underlay, or on a mesh."""

import filecmp
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.config.steps import SideImages
from bayesbold.dataset.effect_maps import SubjectMaps
from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import SurfaceFiles
from bayesbold.dataset.surfaces.names import with_other_hemisphere
from bayesbold.domain import Lattice
from bayesbold.errors import DataError, MissingInputError
from bayesbold.notices import note
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.surface_anatomy import cortex_mask, place_on_surface, read_cortex
from bayesbold.preprocess.volume_anatomy import place
from bayesbold.second_level.subject_maps import Layout
from bayesbold.space.surface_files import SurfaceSource, find_surface_files
from bayesbold.space.templates import bundled_template
from bayesbold.space.warp import coarsened, resample


def cohort_anatomy(
    subjects: Sequence[SubjectMaps],
    layout: Layout,
    space: str,
    mask: Bools,
    coverage: Floats,
    images: SideImages,
) -> Anatomy:
    """`mask` is where enough subjects have data, and `coverage` their number. Both are images."""
    if isinstance(layout, Grayordinates):
        files = _surface_files(subjects, SurfaceSource(subjects[0].maps[0].name, layout, space), images)
        cortex = read_cortex(layout, files)
        return place_on_surface(
            cortex, cortex.mesh(cortex_mask(layout, files, images.mask, mask)), files, images
        )
    underlay = _underlay(subjects, layout, space, coverage)
    registrations = Registrations(underlay, mask, space, is_image=subjects[0].underlay is not None)
    if images.mask:
        mask = mask & registrations.pull_mask(images.mask)
        if not mask.any():
            raise DataError(f"{images.mask}: the mask is empty where the subjects have data")
    return place(Lattice(mask, layout.voxel_size), registrations, images)


def _surface_files(
    subjects: Sequence[SubjectMaps], source: SurfaceSource, images: SideImages
) -> SurfaceFiles:
    """The user's meshes; or the one that all subjects have; or the template's; or else the first subject's."""
    stored = [subject.underlay for subject in subjects if subject.underlay]
    if images.meshes or not stored:
        return find_surface_files(source, images.meshes)
    if not all(filecmp.cmp(stored[0], other, shallow=False) for other in stored):
        with suppress(MissingInputError):
            return find_surface_files(source)
        note(
            "mesh_of_one_subject",
            f"The subjects have meshes of their own, and TemplateFlow's is not at hand, so areas and coordinates are "
            f"those of {subjects[0].name}. Name the template's meshes with --mesh.",
        )
    fullest = max(stored, key=lambda path: len(with_other_hemisphere(path)))
    return find_surface_files(source, with_other_hemisphere(fullest))


def _underlay(subjects: Sequence[SubjectMaps], grid: Grid, space: str, coverage: Floats) -> Volume:
    """The subjects' mean; or else the template, for maps that say they are in it; or else their outline."""
    paths = [subject.underlay for subject in subjects if subject.underlay]
    if paths:
        total = np.zeros(grid.shape, np.float32)
        for picture in map(read_volume, paths):
            total = total + (picture if picture.grid.matches(grid) else resample(picture, grid)).values
        return Volume(total, grid)
    if space.startswith("MNI152"):
        return coarsened(bundled_template().read()[0], grid)
    return Volume(coverage, grid)
