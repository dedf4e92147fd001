"""Rigid registration of an EPI to a T1w image, by the correlation of their fine detail.

Mutual information is led by the coil's shading and by outlines. On real data it settled a centimetre off, and
scored that above the truth. Fine detail matches in one place only, and an FFT can search every shift for it.
"""

from itertools import product

import numpy as np
from nibabel.affines import apply_affine
from scipy import fft, ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.preprocess.interpolation import sample_linear
from bayesbold.preprocess.rigid import rigid_matrix, rigid_parameters
from bayesbold.space.warp import Warp, box_around, coarsened, corners, masked_mean, resample, values_at

DETAIL_MM, CONTRAST_MM, SEARCH_MM = 6.0, 10.0, 4.0
GOOD_MATCH, POOR_MATCH = 0.3, 0.2
MOST_POINTS = 20_000
_TURNS = np.radians(sorted(product((0, -8, 8, -16, 16), (0, -8, 8), (0, -8, 8)), key=np.linalg.norm))
_STEP = np.repeat([1.0, 0.015], 3)


def _local_mean(values: Floats, inside: Bools, grid: Grid, sd_mm: float) -> Floats:
    return masked_mean(values, inside, sd_mm / np.array(grid.voxel_size), truncate=3)


def fine_detail(volume: Volume, inside: Bools, sd_mm: float = DETAIL_MM) -> Volume:
    """High-passed, and levelled so that no region outweighs another."""
    detail = (volume.values - _local_mean(volume.values, inside, volume.grid, sd_mm)) * inside
    power = _local_mean(detail**2, inside, volume.grid, sd_mm * CONTRAST_MM / DETAIL_MM)
    return Volume((detail / np.sqrt(power + 1e-3 * power.max() + 1e-12)).astype(np.float32), volume.grid)


def _interior(brain: Bools, grid: Grid) -> Bools:
    inner: Bools = ndimage.binary_erosion(brain, iterations=max(1, round(4 / min(grid.voxel_size))))
    return inner if inner.any() else brain


def _correlation(first: Floats, second: Floats) -> float:
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return float(abs(first @ second) / scale) if scale else 0.0


def similarity(fixed: Volume, brain: Bools, moving: Volume, warp: Warp) -> float:
    """The size of the correlation between two images' fine detail, within the brain."""
    inner, values = _interior(brain, fixed.grid), np.zeros(fixed.grid.shape, np.float32)
    values[inner] = values_at(
        moving.values, moving.grid, warp(apply_affine(fixed.grid.affine, np.argwhere(inner))), order=1
    )
    return _correlation(
        *(fine_detail(each, inner).values[inner] for each in (fixed, Volume(values, fixed.grid)))
    )


class Target:
    """An image that EPIs are registered to."""

    def __init__(self, volume: Volume) -> None:
        even = coarsened(volume, box_around(corners(volume.grid), 2.0))
        detail = fine_detail(Volume(ndimage.gaussian_filter(even.values, 0.6), even.grid), even.values > 0)
        self.detail = Volume(np.asfortranarray(detail.values), detail.grid)
        self.coarse = coarsened(detail, box_around(corners(volume.grid), SEARCH_MM))

    def register(self, epi: Volume, brain: Bools) -> tuple[Floats, float]:
        """From the EPI's world to this image's, and the correlation that it reaches.

        Turns are searched only if shifts alone do not match.
        """
        pair = _Pair(epi, brain, self)
        best = max(map(pair.refine, (np.zeros(6), pair.search(np.zeros(3))[1])), key=lambda each: each[0])
        if best[0] < GOOD_MATCH:
            starts = sorted(map(pair.search, _TURNS[1:]), key=lambda each: -each[0])[:3]
            best = max([best, *(pair.refine(each) for _, each in starts)], key=lambda each: each[0])
        return rigid_matrix(best[1], pair.centre), best[0]

    def refine(self, epi: Volume, brain: Bools, start: Floats) -> tuple[Floats, float]:
        """As `register`, from a start that is known to be close."""
        pair = _Pair(epi, brain, self)
        match, parameters = pair.refine(rigid_parameters(start, pair.centre))
        return rigid_matrix(parameters, pair.centre), match


class _Pair:
    """Each method returns a score and the six parameters that reach it."""

    def __init__(self, fixed: Volume, brain: Bools, target: Target) -> None:
        inner = _interior(brain, fixed.grid)
        self._fixed, voxels = fine_detail(fixed, inner), np.argwhere(inner)
        chosen = voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:MOST_POINTS])]
        self._points = np.ascontiguousarray(apply_affine(fixed.grid.affine, chosen), np.float32)
        self._target = self._fixed.values[tuple(chosen.T)].astype(float)
        self.centre: Floats = self._points.mean(axis=0, dtype=float)
        self._moving, self._coarse = target.detail, target.coarse
        self._box = box_around(self._points, SEARCH_MM, 12.0)
        self._padded = [
            fft.next_fast_len(a + b, True)
            for a, b in zip(self._box.shape, self._coarse.grid.shape, strict=True)
        ]
        self._spectrum = fft.rfftn(self._coarse.values, self._padded)

    def search(self, turn: Floats) -> tuple[float, Floats]:
        """The best of all shifts, after this turn."""
        undo = np.linalg.inv(rigid_matrix(np.append(np.zeros(3), turn), self.centre))
        turned = resample(self._fixed, self._box, Warp(undo)).values
        scores = np.abs(fft.irfftn(self._spectrum * fft.rfftn(turned, self._padded).conj(), self._padded))
        peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
        steps = np.where(peak < self._coarse.grid.shape, peak, peak - self._padded)
        shift = self._coarse.grid.affine[:3, 3] - self._box.affine[:3, 3] + SEARCH_MM * steps
        return float(scores.max()), np.append(shift, turn)

    def refine(self, start: Floats) -> tuple[float, Floats]:
        from scipy.optimize import minimize

        values, weights = np.empty((2, len(self._target)))
        to_voxels = np.linalg.inv(self._moving.grid.affine)

        def mismatch(steps: Floats) -> float:
            matrix = to_voxels @ rigid_matrix(start + steps * _STEP, self.centre)
            sample_linear(self._moving.values, matrix, self._points, values, weights)
            return -_correlation(self._target, values * weights)

        found = minimize(
            mismatch, np.zeros(6), method="BFGS", options={"eps": 0.01, "gtol": 2e-4, "maxiter": 100}
        )
        return -float(found.fun), start + found.x * _STEP
