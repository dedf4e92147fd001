"""A group's null maps: the subjects' residuals, summed with flipped signs or under a permuted regressor.

Flips allow each subject its own variance at every voxel, so they serve a mean, and groups with their own variances.
A few patients have too few signs to flip. There the regressor is permuted, as it is for a covariate. Each subject is
first scaled by its own noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.config.steps import NullSettings
from bayesbold.contrast.nulls import NullMaps
from bayesbold.plugin import Estimate
from bayesbold.plugin.subject_noise import SubjectNoise
from bayesbold.second_level.cohort import SpooledCohort
from bayesbold.second_level.design import Term, ignores_level, split_off
from bayesbold.second_level.scores import Scores

SMALLEST_FLIPPED_GROUP = 8


@dataclass(eq=False)
class CohortNulls(NullMaps):
    """Of one row of a term. The maps are in standard errors, times the estimate's typical one."""

    cohort: SpooledCohort
    term: Term
    row: Floats
    estimate: Estimate
    settings: NullSettings

    def __post_init__(self) -> None:
        groups = self.term.groups
        has_large_groups = groups is not None and np.bincount(groups).min() >= SMALLEST_FLIPPED_GROUP
        self._permutes = ignores_level(self.cohort.design, self.row) and not has_large_groups
        self.source = "permuting the subjects" if self._permutes else "flipping the subjects' signs"
        # One serves all voxels: a voxel's own standard error is small just where its real z is large.
        self._error = np.float32(np.median(np.sqrt(self.estimate.variance)))

    @cached_property
    def scores(self) -> Scores:
        """The statistic of the real data, and then of each null map."""
        others, regressor = split_off(self.cohort.design, self.row)
        cohort = self.cohort.whole(self.term)
        # Under the model without the term, a few patients are outliers just where they differ.
        noise = SubjectNoise(cohort, others, trims=not self._permutes)
        sds = np.sqrt(noise.scales)[:, None]
        residuals = np.empty(cohort.effects.shape, np.float32)
        for voxels, fit in noise.fits():
            residuals[:, voxels] = fit.precisions * fit.residuals / sds

        basis = np.linalg.qr(others / sds)[0]
        patterns = self._patterns(regressor, others, sds[:, 0], basis)
        freedoms = 1 - np.sum(basis**2, axis=1)
        return Scores(cohort.lattice, residuals, patterns.astype(np.float32), freedoms, not self._permutes)

    def _patterns(self, regressor: Floats, others: Floats, sds: Floats, basis: Floats) -> Floats:
        """The regressor and its stand-ins: weighted, clear of the other columns, and of length 1."""
        rng = np.random.default_rng(self.settings.seed)
        count = 1 + self.settings.count
        if self._permutes:
            own_part = regressor - others @ np.linalg.lstsq(others, regressor)[0]
            patterns = own_part[_balanced_orders(len(sds), count, rng)] / sds
        else:
            signs = rng.choice([-1.0, 1.0], (count, len(sds)))
            signs[0] = 1
            patterns = signs * (regressor / sds - basis @ (basis.T @ (regressor / sds)))
        patterns -= patterns @ basis @ basis.T
        lengths = np.linalg.norm(patterns, axis=1, keepdims=True)
        # A stand-in that is one of the other columns has nothing left, and gives an empty map.
        unit_patterns: Floats = patterns / np.maximum(lengths, 1e-6 * lengths[0])
        return unit_patterns

    @cached_property
    def observed(self) -> Estimate:
        ones = np.ones(self.cohort.lattice.size)
        effect = self._error * self.scores.z(slice(1))[0].astype(float)
        variance = float(self._error) ** 2 * ones
        return replace(self.estimate, effect=effect, unscaled_variance=variance, noise_is_known=True)

    @cached_property
    def maps(self) -> Float32s:
        return self.first(self.count)

    def first(self, count: int) -> Float32s:
        z = self.scores.z(slice(1, 1 + count))
        z *= self._error
        return z.T

    @property
    def count(self) -> int:
        return self.settings.count

    @property
    def copies(self) -> Bools:
        patterns = self.scores.patterns
        return np.asarray(np.abs(patterns[1:] @ patterns[0]) > 1 - 1e-5)


def _balanced_orders(subjects: int, count: int, rng: np.random.Generator) -> Ints:
    """(count, subjects): permutations, of which the first changes nothing.

    They come in rounds, in each of which every subject takes every place once. So a single case among 24 controls
    has its own place in just one of 25, and not in a share that varies by chance about the error rate.
    """
    circle = rng.permutation(subjects)
    turns = np.array([np.roll(circle, step)[np.argsort(circle)] for step in range(subjects)])
    starts = [np.arange(subjects), *(rng.permutation(subjects) for _ in range(count // subjects))]
    return np.concatenate([start[turns] for start in starts])[:count]
