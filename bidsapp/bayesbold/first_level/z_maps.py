"""A Z map of other software, in place of a first level of our own."""

from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Float32s, Floats
from bayesbold.checks.smoothness import check_smoothness
from bayesbold.checks.z_values import check_z_values
from bayesbold.config.steps import NullSettings, SideImages
from bayesbold.contrast.data import Z_UNITS, ContrastData, Row
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.origin import Origin
from bayesbold.contrast.statistics import t_to_z
from bayesbold.dataset.images import Volume, read_volume
from bayesbold.dataset.runs import NATIVE, parse_entities
from bayesbold.dataset.surfaces.meshes import SurfaceFiles
from bayesbold.dataset.surfaces.values import SurfaceValues
from bayesbold.dataset.zmaps import GIFTI_KINDS, StatisticMap, checked_statistic, chosen_index
from bayesbold.design.signs import UNKNOWN
from bayesbold.domain import Lattice, smoothness
from bayesbold.domain.simulated_noise import SimulatedNoise, noise_like
from bayesbold.errors import DataError
from bayesbold.notices import issue
from bayesbold.plugin import Estimate
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.surface_anatomy import cortex_mask, place_on_surface, read_cortex
from bayesbold.preprocess.volume_anatomy import place

LITTLE_WIDE_NOISE = 0.02
"""As a share of the variance. Real maps have more."""


class SimulatedMaps(NullMaps):
    """A map alone has no noise to show, so this is made up."""

    source = "simulated noise like the map's own (an approximation)"
    is_approximate = True

    def __init__(self, estimate: Estimate, z: Floats, settings: NullSettings) -> None:
        self._estimate = estimate
        self._z = z
        self._settings = settings

    @property
    def observed(self) -> Estimate:
        return self._estimate

    @cached_property
    def _noise(self) -> SimulatedNoise:
        return noise_like(self._estimate.lattice, self._z, self._settings.count, self._settings.seed)

    @property
    def maps(self) -> Float32s:
        return self._noise.maps

    @property
    def holds_when_smoothed(self) -> bool:
        """Smoothing gathers wide noise into blobs whose mass differs a hundredfold between real scans."""
        return self._noise.wide_share < LITTLE_WIDE_NOISE


def z_map_data(statistic: StatisticMap, images: SideImages, settings: NullSettings) -> ContrastData:
    """Take a Z or t map, within the user's mask if there is one."""
    name = statistic.name
    grid = statistic.volume.grid
    inside = statistic.inside.copy()
    space = parse_entities(Path(name)).get("space", NATIVE)
    outline = Registrations(Volume(inside.astype(np.float32), grid), inside, space, is_image=False)
    if images.mask:
        mask_volume = read_volume(images.mask)
        points = apply_affine(grid.affine, np.argwhere(inside))
        mask_space = outline.space_of(images.mask, mask_volume.grid)
        inside[inside] = outline.pull(mask_volume, mask_space, points, order=0) != 0
        if not inside.any():
            raise DataError(f"{images.mask}: the mask is empty where {name} has data")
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
    name: str, image: Floats, dof: float | None, anatomy: Anatomy, settings: NullSettings
) -> ContrastData:
    lattice = anatomy.lattice
    values = lattice.from_volume(image)
    z = values if dof is None else t_to_z(values, dof)
    fwhm = smoothness.fwhm_voxels(smoothness.neighbour_correlations(lattice, z[None]))
    issue(*check_z_values(name, lattice, z, fwhm))
    issue(*check_smoothness(Path(name).name, fwhm))
    ones = np.ones(lattice.size)
    estimate = Estimate(lattice, z.astype(float), ones, ones, ones, noise_is_known=True)
    row = Row(estimate, SimulatedMaps(estimate, z, settings))
    return ContrastData(name, [row], Z_UNITS, UNKNOWN, anatomy, fwhm, Origin())
