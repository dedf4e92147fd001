"""A Z map of other software, in place of a first level of our own."""

from functools import cache
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats
from bayesbold.checks.smoothness import check_smoothness
from bayesbold.checks.z_values import check_z_values
from bayesbold.config.steps import NullSettings, SideImages
from bayesbold.dataset.images import Volume
from bayesbold.dataset.runs import NATIVE, parse_entities
from bayesbold.dataset.surfaces.meshes import SurfaceFiles
from bayesbold.dataset.surfaces.values import SurfaceValues
from bayesbold.dataset.zmaps import GIFTI_KINDS, StatisticMap, checked_statistic, chosen_index
from bayesbold.domain import Lattice, smoothness
from bayesbold.errors import DataError
from bayesbold.first_level.contrast_data import Z_UNITS, ContrastData, NullMaps
from bayesbold.first_level.glm import t_to_z
from bayesbold.notices import issue
from bayesbold.plugin import Estimate
from bayesbold.preprocess.anatomy import AnyAnatomy, place
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.surface_anatomy import cortex_mask, place_on_surface, read_cortex


def z_map_data(
    statistic: StatisticMap, mask: tuple[str, Volume] | None, images: SideImages, settings: NullSettings
) -> ContrastData:
    """Take a Z or t map, within a mask that is given with its name."""
    name = statistic.name
    grid = statistic.volume.grid
    inside = statistic.inside.copy()
    space = parse_entities(Path(name)).get("space", NATIVE)
    outline = Registrations(Volume(inside.astype(np.float32), grid), inside, space, is_image=False)
    if mask:
        mask_name, mask_volume = mask
        points = apply_affine(grid.affine, np.argwhere(inside))
        mask_space = outline.space_of(Path(mask_name), mask_volume.grid)
        inside[inside] = outline.pull(mask_volume, mask_space, points, order=0) != 0
        if not inside.any():
            raise DataError(f"{mask_name}: the mask is empty where {name} has data")
        outline.reference = Volume(inside.astype(np.float32), grid)

    anatomy = place(Lattice(inside, grid.voxel_size), outline, images)
    return _z_data(name, statistic.volume.values, statistic.dof, anatomy, settings)


def surface_z_map_data(
    opened: SurfaceValues,
    files: SurfaceFiles,
    dof: float | None,
    choice: str | None,
    images: SideImages,
    settings: NullSettings,
) -> ContrastData:
    """Take a Z or t map on a surface. `choice` picks one of several."""
    name = str(opened.paths[0])
    stored = opened.read_map(chosen_index(opened.map_count, [], name, choice))
    values, inside, dof = checked_statistic(stored, name, dof, GIFTI_KINDS.get(opened.intent))
    cortex = read_cortex(opened.layout, files)
    mesh = cortex.mesh(cortex_mask(opened.layout, files, images.mask, inside))
    return _z_data(name, values, dof, place_on_surface(cortex, mesh, files, images), settings)


def _z_data(
    name: str, image: Floats, dof: float | None, anatomy: AnyAnatomy, settings: NullSettings
) -> ContrastData:
    lattice = anatomy.lattice
    values = lattice.from_volume(image)
    z = values if dof is None else t_to_z(values, dof)
    fwhm = smoothness.fwhm_voxels(smoothness.neighbour_correlations(lattice, z[None]))
    issue(*check_z_values(name, lattice, z, fwhm))
    issue(*check_smoothness(Path(name).name, fwhm))
    nulls = NullMaps(
        draw=cache(lambda: smoothness.noise_like(lattice, z, settings.count, settings.seed)),
        source="simulated noise of the map's own smoothness (an approximation)",
        is_approximate=True,
    )
    ones = np.ones(lattice.size)
    estimate = Estimate(lattice, z.astype(float), ones, ones, ones, noise_is_known=True)
    return ContrastData(name, estimate, Z_UNITS, nulls, anatomy, fwhm)
