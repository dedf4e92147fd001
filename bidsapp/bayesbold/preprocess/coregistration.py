"""Rigid registration of an EPI to a T1w image, by the correlation of their fine detail.

Mutual information is led by the coil's shading and by outlines. On real data it settled a centimetre off, and
scored that above the truth. A brain's fine detail matches in one place only, and an FFT can search every shift for it.
A pattern that repeats matches in several. The head's outline then chooses among them, or else the match is in doubt.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy import fft, ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.preprocess.mask import tissue_level
from bayesbold.preprocess.matching import ImagePair, climb
from bayesbold.preprocess.rigid import rigid_matrix, rigid_parameters
from bayesbold.space.warp import Warp, box_around, coarsened, corners, masked_mean, resample, values_at

DETAIL_MM = 6.0
CONTRAST_MM = 10.0
SEARCH_MM = 4.0
GOOD_MATCH = 0.3
POOR_MATCH = 0.2
RIVAL_SHARE = 0.6
RIVAL_MM = 8.0
"""A rival reaches this share of the best match, at least this far from it."""
MOST_RIVALS = 6
CLEARLY_OUTSIDE = 0.02
"""A match loses to one that puts this much less of the brain outside the head."""
MOST_POINTS = 20_000
_TURNS = np.radians(sorted(product((0, -8, 8, -16, 16), (0, -8, 8), (0, -8, 8)), key=np.linalg.norm))


class Match(NamedTuple):
    """Where an EPI lies in another image."""

    matrix: Floats
    """From the EPI's world to that image's."""
    correlation: float
    rival_mm: float | None = None
    """How far away another position fits about as well, if one does."""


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
    inner = _interior(brain, fixed.grid)
    points = warp(apply_affine(fixed.grid.affine, np.argwhere(inner)))
    moved = Volume(np.zeros(fixed.grid.shape, np.float32), fixed.grid)
    moved.values[inner] = values_at(moving.values, moving.grid, points, order=1)
    return _correlation(fine_detail(fixed, inner).values[inner], fine_detail(moved, inner).values[inner])


class Target:
    """An image that EPIs are registered to."""

    def __init__(self, volume: Volume, blur_voxels: float = 0.6) -> None:
        even = coarsened(volume, box_around(corners(volume.grid), 2.0))
        detail = fine_detail(
            Volume(ndimage.gaussian_filter(even.values, blur_voxels), even.grid), even.values > 0
        )
        self.detail = Volume(np.asfortranarray(detail.values), detail.grid)
        self.coarse = coarsened(detail, box_around(corners(volume.grid), SEARCH_MM))
        self._image = even

    def register(self, epi: Volume, brain: Bools, tries_turns: bool = True) -> Match:
        """Search all shifts, and turns too if shifts alone do not match."""
        search = _Search(epi, brain, self)
        starts = [np.zeros(6), *(start for _, start in search.best_shifts(np.zeros(3)))]
        matches = [search.refine(start) for start in starts]
        if tries_turns and max(match.correlation for match in matches) < GOOD_MATCH:
            turned = sorted((search.best_shifts(turn)[0] for turn in _TURNS[1:]), key=lambda found: -found[0])
            matches += [search.refine(start) for _, start in turned[:3]]
        matches = _contenders(matches)
        if _farthest_mm(matches, search.points) < RIVAL_MM:
            return matches[0]
        return self._best_within_head(epi, brain, matches)

    def scores_after(self, epi: Volume, brain: Bools, moves: Sequence[Floats]) -> list[float]:
        """A quick score of the best shift after each of these moves of the EPI's world, to rank them."""
        detail = fine_detail(epi, _interior(brain, epi.grid))
        points = apply_affine(epi.grid.affine, np.argwhere(brain)[::17])
        # The correlation wraps round, which costs nothing while the box holds the whole target.
        longest = np.ptp(points, axis=0).max() / SEARCH_MM + 2
        shape = [fft.next_fast_len(int(max(length, longest)), True) for length in self.coarse.grid.shape]
        spectrum = fft.rfftn(self.coarse.values, shape)
        scores = []
        for move in moves:
            box = box_around(apply_affine(move, points), SEARCH_MM)
            moved = resample(detail, box, Warp(np.linalg.inv(move))).values
            scores.append(float(np.abs(fft.irfftn(spectrum * fft.rfftn(moved, shape).conj(), shape)).max()))
        return scores

    def refine(self, epi: Volume, brain: Bools, start: Floats) -> Match:
        """Find the best match near a matrix that is known to be close."""
        search = _Search(epi, brain, self)
        return search.refine(rigid_parameters(start, search.centre))

    def _best_within_head(self, epi: Volume, brain: Bools, matches: Sequence[Match]) -> Match:
        """Judge rivals again without the head's rim, whose strong edge can pull a match away, and by the outline."""
        grid = self._image.grid
        head = ndimage.binary_fill_holes(self._image.values > tissue_level(self._image.values))
        inner_image = Volume(self._image.values * ndimage.binary_erosion(head, iterations=3), grid)
        search = _Search(epi, brain, Target(inner_image, blur_voxels=0))
        matches = _contenders(
            [search.refine(rigid_parameters(match.matrix, search.centre)) for match in matches]
        )
        outside = []
        for match in matches:
            is_in_head = values_at(
                head.view(np.int8), grid, apply_affine(match.matrix, search.points), order=0
            )
            outside.append(1 - is_in_head.mean())
        matches = [
            match
            for match, share in zip(matches, outside, strict=True)
            if share < min(outside) + CLEARLY_OUTSIDE
        ]
        distance_mm = _farthest_mm(matches, search.points)
        return matches[0]._replace(rival_mm=distance_mm if distance_mm >= RIVAL_MM else None)


def _contenders(matches: Sequence[Match]) -> list[Match]:
    """The best match, and then those that come close to its correlation."""
    ranked = sorted(matches, key=lambda match: -match.correlation)
    return [match for match in ranked if match.correlation >= RIVAL_SHARE * ranked[0].correlation]


def _farthest_mm(matches: Sequence[Match], points: Floats) -> float:
    """The largest mean distance between where the first match puts the points, and where another does."""
    moved = np.array([apply_affine(match.matrix, points) for match in matches])
    return float(np.linalg.norm(moved - moved[0], axis=2).mean(axis=1).max())


class _Search:
    """An EPI's fine detail, to be moved over a target's by six rigid parameters."""

    def __init__(self, epi: Volume, brain: Bools, target: Target) -> None:
        inner = _interior(brain, epi.grid)
        self._detail = fine_detail(epi, inner)
        self._pair = ImagePair(self._detail, inner, target.detail, MOST_POINTS)
        self.points = self._pair.points
        self.centre: Floats = self.points.mean(axis=0, dtype=float)
        self._coarse = target.coarse
        self._box = box_around(self.points, SEARCH_MM, 12.0)
        lengths = np.add(self._box.shape, self._coarse.grid.shape)
        self._padded = [fft.next_fast_len(int(length), True) for length in lengths]
        self._spectrum = fft.rfftn(self._coarse.values, self._padded)

    def best_shifts(self, turn: Floats) -> list[tuple[float, Floats]]:
        """The best of all shifts after this turn, and then its rivals. Each has a score and six parameters."""
        undo = np.linalg.inv(rigid_matrix(np.append(np.zeros(3), turn), self.centre))
        turned = resample(self._detail, self._box, Warp(undo)).values
        scores = np.abs(fft.irfftn(self._spectrum * fft.rfftn(turned, self._padded).conj(), self._padded))
        high = np.argwhere(scores >= RIVAL_SHARE * scores.max())
        high_scores = scores[tuple(high.T)]
        # The FFT puts negative shifts at the end of each axis.
        steps = np.where(high < self._coarse.grid.shape, high, high - self._padded)
        shifts = self._coarse.grid.affine[:3, 3] - self._box.affine[:3, 3] + SEARCH_MM * steps
        peaks: list[tuple[float, Floats]] = []
        while len(shifts) and len(peaks) <= MOST_RIVALS:
            best = high_scores.argmax()
            peaks.append((float(high_scores[best]), np.append(shifts[best], turn)))
            is_elsewhere = np.linalg.norm(shifts - shifts[best], axis=1) > RIVAL_MM
            shifts = shifts[is_elsewhere]
            high_scores = high_scores[is_elsewhere]
        return peaks

    def refine(self, start: Floats) -> Match:
        def correlation(parameters: Floats) -> float:
            values, weights = self._pair.moving_values(rigid_matrix(parameters, self.centre))
            return _correlation(self._pair.fixed_values, values * weights)

        best, parameters = climb(correlation, start, free=6, most_steps=100)
        return Match(rigid_matrix(parameters, self.centre), best)
