"""A cohort's mean, by `fit_group` at its defaults and by what a researcher would otherwise run."""

from dataclasses import dataclass

import numpy as np
import tfce
from scipy import special

import bayesbold
from bayesbold.demo.smoothing import blur
from bayesbold.domain.clusters import find_clusters, largest_masses
from bayesbold.evidence.family_wise import NullDistribution
from bayesbold.notices import collect_notices

OURS = "BayesBOLD"
FWHMS_MM = (0, 6)
FLIPS = 499
FORMING_P = 0.001
"""Of each side, for cluster mass."""
LEVEL = 0.05
_FLIPS_AT_ONCE = 100


@dataclass(frozen=True)
class Posterior:
    labels: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    p_active: np.ndarray


def ours(maps, seed):
    settings = {"execution.nprocs": 1, "sampler.random_seed": seed}
    with collect_notices():
        (result,) = bayesbold.fit_group(maps.images(), settings=settings).values()
    stats = ("decision", "effect", "variance", "pactive")
    return Posterior(*(maps.lattice.from_volume(result.maps[stat].get_fdata()) for stat in stats))


def t_maps(effects, signs):
    """(voxels, flips): the one-sample t of (subjects, voxels), under each column of signs."""
    count = len(effects)
    means = effects.T @ signs / count
    variances = (np.mean(effects**2, axis=0)[:, None] - means**2) / (count - 1)
    return np.float32(means / np.sqrt(np.maximum(variances, 1e-30)))


def t_map(effects):
    """(voxels,), with no sign flipped."""
    return t_maps(effects, np.ones((len(effects), 1)))[:, 0]


def enhanced(lattice, t):
    """The size of the TFCE of (voxels, maps), with Smith and Nichols's (2009) exponents and 26 neighbours."""
    places = tuple((lattice.coordinates - lattice.coordinates.min(axis=0)).T)
    volumes = np.zeros((*np.max(places, axis=1) + 1, t.shape[1]), np.float32)
    volumes[places] = t
    return np.abs(tfce.tfce(volumes).reshape(volumes.shape)[places])


def peers(maps, seed, fwhms_mm=FWHMS_MM):
    """Each one's +1, 0 and −1. All test both signs at a family-wise 5%, on the same flips."""
    lattice = maps.lattice
    count = len(maps.effects)
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (count, FLIPS))
    forming_t = -special.stdtrit(count - 1, FORMING_P)
    labels = {}
    for fwhm in fwhms_mm:
        effects = blur(lattice, np.float32(maps.effects.T), fwhm).T
        t = t_map(effects)[:, None]
        clusters = find_clusters(lattice, t, forming_t)
        masses = np.zeros(lattice.size)
        masses[clusters.voxels] = clusters.masses
        maxima = []
        for start in range(0, FLIPS, _FLIPS_AT_ONCE):
            null_t = t_maps(effects, signs[:, start : start + _FLIPS_AT_ONCE])
            maxima.append([enhanced(lattice, null_t).max(axis=0), largest_masses(lattice, null_t, forming_t)])
        observed = {"TFCE": enhanced(lattice, t)[:, 0], "cluster mass": masses}
        for (name, values), null in zip(observed.items(), np.concatenate(maxima, axis=1), strict=True):
            is_significant = NullDistribution(null, null).p_values(values) <= LEVEL
            labels[f"{name}, {fwhm} mm" if fwhm else name] = np.sign(t[:, 0]) * is_significant
    return labels
