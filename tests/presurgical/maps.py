"""Lattices and Z maps for the tests."""

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import Lattice
from bayesbold_presurgical import bayesbold_models
from tests.support.fields import lattice_in_pieces

MODELS = {model.name: model for model in bayesbold_models()}

PRINTED = {
    "rh": {"noise_variance": None, "scale_roughness": None},
    "mcar": {"noise_variance": None},
    "samcar1": {"noise_variance": None},
    "samcar2": {"free_noise": True, "correlation_roughness": None},
    "samcar3": {"noise_variance": None, "scale_roughness": None, "correlation_roughness": None},
    "svc": {"intercept": True},
}
"""The options that give the thesis's form, where that is not the default."""


def block_and_pair(colours=2):
    """Chains take no lone voxels."""
    pieces = lattice_in_pieces()
    return Lattice(pieces.to_volume(pieces.graph.degree > 0), colours=colours)


def noisy_maps(lattice, truth, count, rng, sd=1.0):
    return ZMaps(lattice, (truth + sd * rng.normal(size=(count, lattice.size))).astype(np.float32))


def fit(name, data, sampler, **options):
    return MODELS[name].fit(data, MODELS[name].options(**options), sampler)


def own_map(found, stat):
    return next(each.values for each in found.maps if each.stat == stat)
