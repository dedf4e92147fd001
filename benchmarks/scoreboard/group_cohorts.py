"""Cohorts to judge the group level on: real ones, and known patches in real noise."""

import functools
from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from bayesbold.dataset.images import read_volume
from bayesbold.demo.smoothing import blur
from bayesbold.sampler import Lattice
from bayesbold.space.templates import bundled_template
from bayesbold.space.warp import resample
from benchmarks import made_up
from benchmarks.real_data import DATA

REAL = {
    "pain: heat - warmth": ("group_pain", {"heat": 1, "warmth": -1}),
    "pain: rejection - friend": ("group_pain", {"rejection": 1, "friend": -1}),
    "pain: interaction": ("group_pain", {"heat": 1, "warmth": -1, "rejection": -1, "friend": 1}),
    "pain: rejection": ("group_pain", {"rejection": 1}),
    "pain: warmth": ("group_pain", {"warmth": 1}),
    "wager": ("group_wager", {"reappraiseVsLook": 1}),
}
NOISES = {
    "pain": "pain: rejection - friend",
    "wager": "wager",
    "unsmoothed forrest": "forrest_localizer",
    "unsmoothed decnef": "decnef_perception",
}
AREAS = {"small": (6, 6.0), "wide": (2, 18.0)}
"""Of each kind: how many there are, and their radius in mm."""
SCATTER_MM = 2.5
"""The sd, along each axis, of an area's place between subjects."""
SIZE_SD = 0.4
"""Of an area's strength between subjects, as a share of its mean."""
SMOOTHING_MM = 8.0
"""A patch in smoothed maps is smoothed too."""
PEAK_T = {"small": (4.0, 8.0), "wide": (3.0, 6.0)}
"""The range of what an area's centre may expect, in the noise around it. The peers then find some and miss some."""
_POPULATION = 200


@dataclass(frozen=True)
class Maps:
    lattice: Lattice
    affine: np.ndarray
    effects: np.ndarray
    """(subjects, voxels)."""

    def images(self):
        return [
            nib.Nifti1Image(self.lattice.to_volume(np.float32(each)), self.affine) for each in self.effects
        ]


@dataclass(frozen=True)
class Truth:
    """An area's edge is graded, since the subjects' patches lie apart. That fringe is neither `core` nor `quiet`."""

    cores: dict
    """By kind, each area's voxels that have at least half of its peak."""
    is_quiet: np.ndarray
    """Under a tenth of every area's peak."""


@functools.cache
def real_cohort(name):
    """Each subject's contrast, in the voxels of the template's brain that every map covers."""
    dataset, weights = REAL[name]
    by_condition = [
        [read_volume(path) for path in sorted((DATA / dataset).glob(f"sub-*_contrast-{condition}_*.nii.gz"))]
        for condition in weights
    ]
    grid = by_condition[0][0].grid
    values = np.array([[volume.values for volume in volumes] for volumes in by_condition])
    template, brain = bundled_template().read()
    in_brain = resample(replace(template, values=np.float32(brain)), grid).values > 0.5
    lattice = Lattice(in_brain & (np.isfinite(values) & (values != 0)).all(axis=(0, 1)), grid.voxel_size)
    contrasts = np.tensordot(list(weights.values()), values, 1)
    return Maps(lattice, grid.affine, np.array([lattice.from_volume(each) for each in contrasts]))


@functools.cache
def null_maps_of(dataset):
    """The plain fit's, of a real run. Their noise is as rough, and as uneven over the brain, as the scanner left it."""
    task = made_up.with_made_up_condition(
        made_up.preprocessed(dataset), "events", [0], np.random.default_rng(0)
    )
    contrast = task.plain_contrast()
    return Maps(contrast.lattice, contrast.anatomy.grid.affine, contrast.nulls.maps.T)


def noise_of(name, subjects, rng):
    """With no mean effect. Real subjects get random signs; null maps get scales as unequal as real subjects' are."""
    is_real = NOISES[name] in REAL
    maps = real_cohort(NOISES[name]) if is_real else null_maps_of(NOISES[name])
    pool = maps.effects - maps.effects.mean(axis=0)
    chosen = pool[rng.permutation(len(pool))[:subjects]] * rng.choice([-1, 1], (subjects, 1))
    scales = 1 if is_real else np.exp(rng.normal(0, 0.3, (subjects, 1)))
    return Maps(maps.lattice, maps.affine, chosen * scales)


def with_patches(name, subjects, rng):
    noise = noise_of(name, subjects, rng)
    lattice = noise.lattice
    points = lattice.coordinates * lattice.voxel_size
    fwhm_mm = SMOOTHING_MM * (NOISES[name] in REAL)
    errors = np.sqrt(np.mean(noise.effects**2, axis=0) / subjects)
    is_free = lattice.from_volume(ndimage.binary_erosion(lattice.mask, iterations=2))

    def patches(centre, radius, count):
        """(voxels, count)."""
        places = centre + rng.normal(0, SCATTER_MM, (count, 3))
        inside = np.array([np.linalg.norm(points - place, axis=1) < radius for place in places], np.float32)
        return blur(lattice, inside.T, fwhm_mm)

    effects = noise.effects.copy()
    cores = {kind: [] for kind in AREAS}
    is_quiet = np.ones(lattice.size, bool)
    for kind, (count, radius) in sorted(AREAS.items(), reverse=True):
        for _ in range(count):
            centre = points[rng.choice(np.flatnonzero(is_free))]
            is_free &= np.linalg.norm(points - centre, axis=1) > radius + 2 * (SMOOTHING_MM + SCATTER_MM)
            shape = patches(centre, radius, _POPULATION).mean(axis=1)
            cores[kind].append(core := shape >= shape.max() / 2)
            size = rng.uniform(*PEAK_T[kind]) * np.median(errors[core]) / shape.max()
            effects += size * (patches(centre, radius, subjects) * rng.normal(1, SIZE_SD, subjects)).T
            is_quiet &= shape < shape.max() / 10
    return Maps(lattice, noise.affine, effects), Truth(cores, is_quiet)
