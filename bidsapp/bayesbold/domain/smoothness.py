"""How smooth the noise of a map is."""

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.domain.base import Domain
from bayesbold.robust import robust_sd

FEWEST_VOXELS = 200
"""With fewer, smoothness is not estimated."""
_MOST_CORRELATION = 0.99


def neighbour_correlations(lattice: Domain, maps: Floats) -> Floats:
    """The noise's correlation along each axis, from (maps, voxels). It is NaN where the mask is too thin to tell.

    Squared second differences over squared first ones give (6 − 8ρ + 2ρ⁴) / (2 − 2ρ) for a Gaussian autocorrelation.
    The ratio of their medians needs no noise variance, and a signal in part of the brain hardly moves it.
    """
    candidates = np.linspace(_MOST_CORRELATION, 0, 100)
    expected_ratios = (6 - 8 * candidates + 2 * candidates**4) / (2 - 2 * candidates)
    lines = lattice.lines()
    correlations = np.full(len(lines), np.nan)
    for axis, (before, after) in enumerate(lines):
        has_both = (before < lattice.size) & (after < lattice.size)
        if has_both.sum() < FEWEST_VOXELS:
            continue
        step_after = maps[:, after[has_both]] - maps[:, has_both]
        step_before = maps[:, has_both] - maps[:, before[has_both]]
        first_difference = np.median(np.abs(step_after))
        second_difference = np.median(np.abs(step_after - step_before))
        if first_difference:
            ratio = (second_difference / first_difference) ** 2
            correlations[axis] = np.interp(ratio, expected_ratios, candidates)
        else:
            correlations[axis] = _MOST_CORRELATION
    return correlations


def fwhm_voxels(correlations: Floats) -> float:
    """The FWHM of the kernel that gives white noise the median of these correlations; 0 if none is known."""
    known = correlations[~np.isnan(correlations)]
    typical = float(np.median(known)) if known.size else 0.0
    return float(np.sqrt(-2 * np.log(2) / np.log(typical))) if typical > 0 else 0.0


def noise_sd(lattice: Domain, z: Floats) -> float:
    """From the differences between neighbours, which a smooth signal hardly moves. It is 1 if there are none."""
    correlations = np.nan_to_num(neighbour_correlations(lattice, z[None]))
    sds = []
    for correlation, (_, after) in zip(correlations, lattice.lines(), strict=True):
        has_neighbour = after < lattice.size
        if has_neighbour.any():
            steps = z[after[has_neighbour]] - z[has_neighbour]
            sds.append(robust_sd(steps) / np.sqrt(2 - 2 * correlation))
    return float(np.median(sds)) if sds else 1.0


def spectral_tail(lattice: Domain, maps: Floats) -> float:
    """How slowly the spectrum of noise falls off, from (voxels, maps): by its first three differences' variances.

    It is about 1.3 after a cubic or Lanczos interpolation, which cuts it off, and over 2.2 after a linear one.
    """
    tails = []
    for _, after in lattice.lines():
        differences = np.asarray(maps, float)
        sizes = []
        for _ in range(3):
            differences = np.vstack([differences, np.full(maps.shape[1], np.nan)])[after] - differences
            known = differences[~np.isnan(differences)]
            sizes.append(float(robust_sd(known)) if known.size >= FEWEST_VOXELS else 0.0)
        if all(sizes):
            tails.append((sizes[2] * sizes[0] / sizes[1] ** 2) ** 2)
    return float(np.median(tails)) if tails else 1.0
