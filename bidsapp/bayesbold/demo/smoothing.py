"""The usual analysis, as a peer: a Gaussian kernel and a threshold, on our preprocessing and our null maps."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special, stats

from bayesbold.arrays import Floats
from bayesbold.design.contrast_data import ContrastData
from bayesbold.inference.calibration import NullDistribution, with_signal
from bayesbold.inference.cluster_test import FORMING_Z, find_clusters, largest_masses
from bayesbold.sampler import Lattice

FWHMS_MM = (0, 4, 6, 8)
THRESHOLDS = ("voxel FWE", "cluster FWE", "FDR")
LEVEL = 0.05


def blur(lattice: Lattice, maps: Floats, fwhm_mm: float) -> Floats:
    """The kernel's weighted mean over the mask, of (voxels, maps)."""
    if not fwhm_mm:
        return maps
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
    estimate, nulls = contrast.estimate, contrast.nulls
    assert nulls.residuals and nulls.overlaps is not None, "it needs time series"  # noqa: PT018
    lattice, dof = estimate.lattice, float(np.median(estimate.degrees_of_freedom))
    error = np.sqrt(
        sum((blur(lattice, part, fwhm_mm) ** 2).sum(axis=1, keepdims=True) for part in nulls.residuals())
    )
    effect = blur(lattice, estimate.effect[:, None].astype(np.float32), fwhm_mm)
    null = nulls.draw() * np.sqrt(
        dof / (dof - 1 + nulls.draw() ** 2 / estimate.variance[:, None].astype(np.float32))
    )
    t, null = effect / error, blur(lattice, null, fwhm_mm) / error
    null *= np.sqrt((dof - 1) / np.maximum(dof - null**2, 1))
    both = (null, with_signal(null, t, nulls.overlaps))
    clusters, masses = find_clusters(lattice, t, FORMING_Z), np.zeros(lattice.size)
    masses[clusters.voxels] = clusters.masses
    peaks, largest = (
        [np.abs(each).max(axis=0) for each in both],
        [largest_masses(lattice, each) for each in both],
    )
    p_values = (
        NullDistribution(peaks[0], peaks[1]).p_values(np.abs(t[:, 0])),
        NullDistribution(largest[0], largest[1]).p_values(masses),
        stats.false_discovery_control(2 * special.stdtr(dof, -np.abs(t[:, 0]))),
    )
    labels = {name: np.sign(t[:, 0]) * (p <= LEVEL) for name, p in zip(THRESHOLDS, p_values, strict=True)}
    return Smoothed(effect[:, 0], labels)
