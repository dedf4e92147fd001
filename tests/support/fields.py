"""Small lattices and simulated estimates."""

import numpy as np

from bayesbold.plugin import Cohort, Estimate
from bayesbold.sampler import Lattice


def ellipsoid(shape):
    """A brain-like mask that fills its box; (48, 56, 34) has about 47,000 voxels."""
    centred = [(np.arange(n) - (n - 1) / 2) / (n / 2) for n in shape]
    return sum(axis**2 for axis in np.meshgrid(*centred, indexing="ij")) < 1


def lattice_in_pieces():
    """A block of 12 voxels, a pair, and a lone voxel."""
    mask = np.zeros((5, 4, 2), bool)
    mask[:3, :2, :] = mask[4, 0, :] = mask[4, 3, 0] = True
    return Lattice(mask)


def sphere(lattice, centre, radius):
    return np.linalg.norm(lattice.coordinates - centre, axis=1) <= radius


def simulate_estimate(lattice, truth, rng, *, standard_error=0.3, dof=100, known=False):
    """An estimate of `truth` in white noise of variance 1."""
    unscaled = np.broadcast_to(standard_error**2, lattice.size).astype(float)
    effect = truth + np.sqrt(unscaled) * rng.normal(size=lattice.size)
    dofs = np.full(lattice.size, float(dof))
    return Estimate(lattice, effect, unscaled, rng.chisquare(dofs), dofs, noise_is_known=known)


def cohort_of(lattice, effects, regressor=None, groups=None):
    """The mean of (subjects, voxels), or a regressor's slope. NaN marks no data."""
    count = len(effects)
    design = np.column_stack([np.ones(count), *([] if regressor is None else [regressor])])
    term, groups = np.eye(design.shape[1])[-1:], np.zeros(count, int) if groups is None else groups
    values = np.nan_to_num(effects).astype(np.float32)
    return Cohort(lattice, values, np.isfinite(effects), None, design, term, np.arange(count), groups)
