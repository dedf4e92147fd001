"""The usual analysis, as a peer: a Gaussian kernel and a threshold, on our preprocessing and our null maps."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special, stats

from bayesbold.arrays import Floats
from bayesbold.contrast.data import ContrastData
from bayesbold.domain import Domain, Lattice
from bayesbold.domain.clusters import find_clusters, largest_masses
from bayesbold.domain.diffusion import Diffusion
from bayesbold.evidence.cluster_test import FORMING_Z
from bayesbold.evidence.family_wise import NullDistribution, with_signal

FWHMS_MM = (0, 4, 6, 8)
THRESHOLDS = ("voxel FWE", "cluster FWE", "FDR")
LEVEL = 0.05


def blur(lattice: Domain, maps: Floats, fwhm_mm: float) -> Floats:
    """The kernel's weighted mean over the mask, of (voxels, maps)."""
    if not fwhm_mm:
        return maps
    if not isinstance(lattice, Lattice):
        return next(Diffusion(lattice, [fwhm_mm]).scales(maps))
    places = lattice.coordinates - lattice.coordinates.min(axis=0)
    box = np.zeros((*places.max(axis=0) + 1, maps.shape[1] + 1), np.float32)
    box[tuple(places.T)] = np.column_stack([maps, np.ones(len(maps), np.float32)])
    for axis, (length, size) in enumerate(zip(box.shape, lattice.voxel_size, strict=False)):
        kernel = ndimage.gaussian_filter1d(
            np.eye(length, dtype=np.float32), fwhm_mm / 2.355 / size, mode="constant"
        )
        box = (kernel @ box.reshape(np.prod(box.shape[:axis], dtype=int), length, -1)).reshape(box.shape)
    blurred: Floats = box[tuple(places.T)]
    return blurred[:, :-1] / blurred[:, -1:]


@dataclass(frozen=True)
class Smoothed:
    """One kernel's results."""

    effect: Floats
    labels: dict[str, Floats]
    """By threshold: +1, 0 or −1 at each voxel."""


def smoothed_analysis(contrast: ContrastData, fwhm_mm: float) -> Smoothed:
    """Smoothing the time series comes to smoothing the estimate and the residuals alike."""
    nulls = contrast.nulls
    estimate = nulls.observed
    assert nulls.overlaps is not None, "it needs time series"
    lattice = estimate.lattice
    dof = float(np.median(estimate.degrees_of_freedom))
    error = np.linalg.norm(blur(lattice, nulls.noise, fwhm_mm), axis=1, keepdims=True)
    effect = blur(lattice, estimate.effect[:, None].astype(np.float32), fwhm_mm)
    t = effect / error

    # A surrogate's t leaves its own time course out of the residuals: undo that until it is smoothed.
    unsmoothed_t_squared = nulls.maps**2 / estimate.variance[:, None].astype(np.float32)
    null_effects = nulls.maps * np.sqrt(dof / (dof - 1 + unsmoothed_t_squared))
    null_t = blur(lattice, null_effects, fwhm_mm) / error
    null_t *= np.sqrt((dof - 1) / np.maximum(dof - null_t**2, 1))
    mixed_t = with_signal(null_t, t, nulls.overlaps)

    clusters = find_clusters(lattice, t, FORMING_Z)
    masses = np.zeros(lattice.size)
    masses[clusters.voxels] = clusters.masses
    peak_null = NullDistribution(np.abs(null_t).max(axis=0), np.abs(mixed_t).max(axis=0))
    mass_null = NullDistribution(
        largest_masses(lattice, null_t, FORMING_Z), largest_masses(lattice, mixed_t, FORMING_Z)
    )
    p_values = (
        peak_null.p_values(np.abs(t[:, 0])),
        mass_null.p_values(masses),
        stats.false_discovery_control(2 * special.stdtr(dof, -np.abs(t[:, 0]))),
    )
    labels = {name: np.sign(t[:, 0]) * (p <= LEVEL) for name, p in zip(THRESHOLDS, p_values, strict=True)}
    return Smoothed(effect[:, 0], labels)
