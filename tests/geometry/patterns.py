"""Small problems with a known truth."""

import numpy as np
from scipy import ndimage

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice
from bayesbold_geometry.model import PointProcess
from bayesbold_geometry.options import PointProcessOptions

PAPER = {"negative": False, "correlated_noise": False, "pooled_variance": True, "height": 5, "width": 16}
PAPER |= {"with_misfit": False, "local_misfit": 0, "max_height": 50, "max_width": 30}


def box(*shape):
    return Lattice(np.ones(shape, bool), (3.0, 3.0, 3.0))


def round_bell(lattice, centre, height, width):
    distances = np.linalg.norm((lattice.coordinates - centre) * lattice.voxel_size, axis=1)
    return height * 0.5 ** ((2 * distances / width) ** 2)


def observe(lattice, truth, rng, sd=0.5, smoothness=0.0, frames=60):
    """An estimate with residuals. `smoothness` is the sd, in voxels, of the kernel that correlates the noise."""
    fields = ndimage.gaussian_filter(
        rng.normal(size=(*lattice.mask.shape, frames + 1)), (smoothness,) * 3 + (0,), mode="wrap"
    )
    fields = lattice.from_volume(fields / fields.std())
    ones, residuals = np.ones(lattice.size), fields[1:].astype(np.float32)
    return Estimate(
        lattice, truth + sd * fields[0], sd**2 * ones, frames * ones, frames * ones, residuals=residuals
    )


def fit(data, sampler, **options):
    return PointProcess().fit(data, PointProcessOptions(**options), sampler)


def table(result, name="centres"):
    columns = next(each for each in result.tables if each.name == name).columns
    return {key: np.array(values) for key, values in columns.items()}
