"""An atlas, a lesion or a prior map, brought from its own space to the fitted voxels or to the output grid."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats, Ints
from bayesbold.checks.atlas import checked_names
from bayesbold.config.steps import SideImages
from bayesbold.dataset.atlas_tables import atlas_table, region_names
from bayesbold.dataset.images import read_volume
from bayesbold.dataset.runs import parse_entities
from bayesbold.errors import DataError
from bayesbold.notices import Notice, issue
from bayesbold.preprocess.registrations import Registrations, read_lesion_mask
from bayesbold.space.atlases import find_atlas
from bayesbold.space.grid_output import GridOutput
from bayesbold.space.output import Atlas, Lesion
from bayesbold.space.templates import bundled_template, find_template
from bayesbold.space.warp import values_at, world_points


def read_labels(path: Path, registrations: Registrations, points: Floats) -> Ints:
    """An atlas at points of the fitted world."""
    volume = read_volume(path)
    values = np.nan_to_num(volume.values)
    if (np.abs(values - np.rint(values)) > 0.01).any() or values.min() < 0:
        raise DataError(f"{path}: an atlas must hold whole numbers from 0 upwards")
    labels = np.rint(registrations.pull(volume, registrations.space_of(path, volume.grid), points, order=0))
    if not labels.any():
        raise DataError(f"{path}: it labels no voxel of the brain; is it in another space?")
    return np.asarray(labels, np.int64)


def of_subject(images: SideImages, subject: str | None) -> SideImages:
    """Without the files that are named for another subject, themselves or by their folder."""
    foreign: dict[str, Any] = {}
    for key, path in vars(images).items():
        if not (subject and isinstance(path, Path)):
            continue
        folders = [folder.name for folder in path.absolute().parents[:3] if folder.name.startswith("sub-")]
        owner = parse_entities(Path("_".join([*folders, path.name]))).get("sub", subject)
        if owner != subject:
            foreign[key] = None
            text = (
                f"{path.name} is named for sub-{owner}, so sub-{subject} is analysed without it. Run each subject "
                "with its own file."
            )
            issue(Notice("image_of_another_subject", text))
    if "atlas" in foreign:
        foreign["laterality_regions"] = ()
    return replace(images, **foreign)


def read_atlas(path: Path, registrations: Registrations, output: GridOutput) -> Atlas:
    """On the output grid, within the mask."""
    labels = np.zeros(output.grid.shape, np.int64)
    points = output.to_fitted(apply_affine(output.grid.affine, np.argwhere(output.mask)))
    labels[output.mask] = read_labels(path, registrations, points)
    table = atlas_table(path)
    if table is None:
        return Atlas(labels, {}, path.name)
    present = np.unique(np.rint(np.nan_to_num(read_volume(path).values))).astype(int)
    names, notices = checked_names(region_names(table), present[present > 0].tolist(), table.name)
    issue(*notices)
    return Atlas(labels, names, path.name)


def template_atlas(space: str, output: GridOutput) -> Atlas | None:
    """TemplateFlow's, for maps in that space."""
    if (files := find_atlas(space)) is None:
        return None
    volume, labels = read_volume(files[0]), np.zeros(output.grid.shape, np.int64)
    points = apply_affine(output.grid.affine, np.argwhere(output.mask))
    labels[output.mask] = np.rint(values_at(np.nan_to_num(volume.values), volume.grid, points, order=0))
    return Atlas(labels, region_names(files[1]), files[0].name)


def read_lesion(path: Path, registrations: Registrations, output: GridOutput) -> Lesion:
    """On the output grid, and as points at its own resolution."""
    volume, grid = read_lesion_mask(path), output.grid
    space = registrations.space_of(path, volume.grid)
    own_points = apply_affine(volume.grid.affine, np.argwhere(volume.values))
    points = output.to_fitted.inverse(registrations.from_space(space)(own_points))
    fitted_points = output.to_fitted(world_points(grid))
    mask = registrations.pull(volume, space, fitted_points, order=0).reshape(grid.shape) > 0
    # A lesion smaller than our voxels must not vanish between their centres.
    voxels = np.rint(apply_affine(np.linalg.inv(grid.affine), points)).astype(int)
    mask[tuple(voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)].T)] = True
    if not mask.any():
        raise DataError(f"{path}: the lesion mask is empty, or lies outside the field of view")
    return Lesion(mask, points, max(volume.grid.voxel_size))


def read_prior_map(
    source: Path | str, registrations: Registrations, points: Floats, template_name: str
) -> Floats:
    """From a file, or for "gm" from fMRIPrep's grey matter, or else the template's."""
    theirs = registrations.preprocessed.grey_matter if registrations.preprocessed else None
    if path := source if isinstance(source, Path) else theirs:
        volume = read_volume(path)
        if not -0.001 <= np.nanmin(volume.values) <= np.nanmax(volume.values) <= 1.001:
            raise DataError(f"{path}: a prior map must hold probabilities, from 0 to 1")
        values = registrations.pull(volume, registrations.space_of(path, volume.grid), points, order=1)
    else:
        template = find_template(template_name)
        template = template if template.grey_matter else bundled_template()
        assert template.grey_matter is not None
        volume = read_volume(template.grey_matter)
        values = registrations.pull(volume, template.name, points, order=1) / volume.values.max()
    if not values.any():
        raise DataError(f"{source}: the prior map is 0 throughout the brain; is it in another space?")
    return np.clip(values, 0, 1).astype(float)
