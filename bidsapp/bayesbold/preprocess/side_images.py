"""An atlas or a prior map, brought from its own space to the fitted voxels."""

from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.dataset.images import read_volume
from bayesbold.errors import DataError
from bayesbold.preprocess.spaces import Spaces
from bayesbold.preprocess.templates import BUNDLED, bundled_template, find_template
from bayesbold.sampler import Lattice


def read_labels(path: Path, spaces: Spaces, points: Floats) -> Ints:
    """An atlas at points of the fitted world."""
    volume = read_volume(path, spaces.warnings)
    values = np.nan_to_num(volume.values)
    if (np.abs(values - np.rint(values)) > 0.01).any() or values.min() < 0:
        raise DataError(f"{path}: an atlas must hold whole numbers from 0 upwards")
    labels = np.rint(spaces.pull(volume, spaces.space_of(path, volume.grid), points, order=0)).astype(
        np.int64
    )
    if not labels.any():
        raise DataError(f"{path}: it labels no voxel of the brain; is it in another space?")
    return labels


def atlas_table(path: Path) -> Path:
    return path.with_name(path.name.split(".nii")[0] + ".tsv")


def read_prior_map(
    source: Path | str, spaces: Spaces, lattice: Lattice, template_name: str = BUNDLED
) -> Floats:
    """From a file, or for "gm" from the template's grey matter."""
    if isinstance(source, Path):
        volume = read_volume(source, spaces.warnings)
        if not -0.001 <= np.nanmin(volume.values) <= np.nanmax(volume.values) <= 1.001:
            raise DataError(f"{source}: a prior map must hold probabilities, from 0 to 1")
        values = spaces.pull(volume, spaces.space_of(source, volume.grid), spaces.points_of(lattice), order=1)
    else:
        template = find_template(template_name)[0]
        template = template if template.grey_matter else bundled_template()
        assert template.grey_matter is not None
        volume = read_volume(template.grey_matter, [])
        values = spaces.pull(volume, template.name, spaces.points_of(lattice), order=1) / volume.values.max()
    if not values.any():
        raise DataError(f"{source}: the prior map is 0 throughout the brain; is it in another space?")
    return np.clip(values, 0, 1).astype(float)
