"""Finds damaged volumes: blank, dim or bright ones, those with lost slices, and those that hold only noise."""

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.preprocess.reference import FIRST_VOLUMES
from bayesbold.robust import robust_sd

VOLUME_STEP, SLICE_STEP = 0.02, 0.04
"""The smallest sudden change of brightness that counts, as a share of the signal."""
OUTLIER_SDS = 8.0
LASTING_CHANGE = 0.3
"""No drift goes this far, so it marks damage that lasts for many volumes."""
LARGEST_RESPONSE = 0.15
SCATTER = 0.1
"""Of a slice's voxels about the volumes before and after it."""
_WINDOW = 11
_VOXELS_PER_SLICE = 400
_FEWEST_VOXELS = 30


def damaged_volumes(signal: Float32s, slices: Ints, responses: Floats | None = None) -> Bools:
    """`signal` is (time, voxels) in the scanner's units, and `slices` holds each voxel's slice.

    Brightness is a median over voxels, so only a response of the whole brain moves it, as to a held breath. What
    `responses`, (time, courses), explain of it is no damage.
    """
    baseline = np.median(np.nan_to_num(signal[:FIRST_VOLUMES]), axis=0)
    # Dim voxels lie at the brain's edge, where a small movement changes them by much.
    tissue = np.flatnonzero(baseline > 0.5 * np.quantile(baseline, 0.75))
    if not tissue.size:
        return np.zeros(len(signal), bool)

    def ratios(voxels: Ints, most: int) -> Floats:
        chosen = voxels[:: -(-len(voxels) // most)]
        relative: Floats = signal[:, chosen] / baseline[chosen]
        # A voxel that often leaves the field of view says nothing, and one that does so once is part of the damage.
        return np.nan_to_num(relative[:, np.isfinite(relative).mean(axis=0) > 0.9], posinf=0, neginf=0)

    whole = ratios(tissue, 10 * _VOXELS_PER_SLICE)
    damaged = _is_odd(whole, VOLUME_STEP, responses) if whole.size else np.zeros(len(signal), bool)
    for number in np.unique(slices[tissue]):
        own = ratios(tissue[slices[tissue] == number], _VOXELS_PER_SLICE)
        if own.shape[1] >= _FEWEST_VOXELS and not _leaves_view(own):
            damaged |= _is_odd(own, SLICE_STEP, responses)
    return damaged


def _leaves_view(ratios: Floats) -> bool:
    """An outermost slice that the head's motion takes out of the field of view for a while."""
    lost = (ratios == 0).mean(axis=1)
    return bool(np.any((lost > 0) & (lost < 1)) and not np.any(lost == 1))


def _is_odd(ratios: Floats, least_step: float, responses: Floats | None) -> Bools:
    level = np.median(ratios, axis=1)
    jumps = _jumps(level, least_step)
    if responses is not None and jumps.any():
        jumps &= _jumps(_without_responses(level, responses), least_step)
    changes = np.sqrt(np.mean(np.diff(ratios, axis=0) ** 2, axis=1))
    # A head that has moved differs from one neighbour, and a damaged volume from both.
    scatter = np.minimum(np.append(np.inf, changes), np.append(changes, np.inf))
    is_odd: Bools = jumps | (np.abs(level - 1) > LASTING_CHANGE)
    is_odd |= scatter > max(SCATTER, 4 * float(np.median(changes)))
    return is_odd


def _jumps(level: Floats, least_step: float) -> Bools:
    step = np.abs(level - ndimage.median_filter(level, _WINDOW, mode="mirror"))
    usual_step = float(robust_sd(np.diff(level))) / np.sqrt(2)
    jumps: Bools = step > max(least_step, OUTLIER_SDS * usual_step)
    return jumps


def _without_responses(level: Floats, responses: Floats) -> Floats:
    """The fit leaves out volumes that no response could explain, and a lone spike cannot pull it."""
    is_plausible = np.abs(level - np.median(level)) < LARGEST_RESPONSE
    design = np.column_stack([responses, np.ones(len(level)), np.linspace(-1, 1, len(level))])
    without_spikes = ndimage.median_filter(level, 3, mode="mirror")
    sizes = np.linalg.lstsq(design[is_plausible], without_spikes[is_plausible], rcond=1e-4)[0]
    rest: Floats = level - responses @ sizes[:-2]
    return rest


def largest_deviation(volumes: Float32s, mean: Floats) -> float:
    """The root mean square by which the worst of (volumes, voxels) differs from the mean, as a share of the signal."""
    has_mean = np.isfinite(mean)
    differences = np.nan_to_num(volumes[:, has_mean], posinf=0, neginf=0) - mean[has_mean]
    worst_squares = (differences**2).sum(axis=1).max()
    return float(np.sqrt(worst_squares / max(np.sum(mean[has_mean] ** 2), 1e-30)))


def bridged(values: Floats, damaged: Bools) -> Floats:
    """(time, columns), with the damaged rows interpolated between the others."""
    times = np.arange(len(values))
    return np.column_stack([np.interp(times, times[~damaged], column[~damaged]) for column in values.T])
