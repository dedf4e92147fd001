"""One contrast's estimate from the runs that can estimate it: a weighted average, never a sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.design.matrix import Design
from bayesbold.domain import Domain
from bayesbold.first_level.glm import RunFit
from bayesbold.plugin import Estimate, whiten


@dataclass(frozen=True)
class RunContrast:
    """A contrast within one run's fit."""

    design: Design
    fit: RunFit
    row: int
    vector: Floats
    is_part: bool = False
    """Whether the other runs estimate other conditions of the contrast."""

    @property
    def variance(self) -> Floats:
        variance: Floats = self.fit.unscaled_variances[self.row] * self.fit.residual_squares
        return variance / self.fit.degrees_of_freedom


def run_weights(runs: Sequence[RunContrast]) -> Floats:
    """By each run's median precision. A voxel's own variances are too noisy to weigh by."""
    if runs[0].is_part:
        return np.full(len(runs), 1 / len(runs))
    precisions = np.array([1 / np.median(run.variance) for run in runs])
    weights: Floats = precisions / precisions.sum()
    return weights


def combine(lattice: Domain, runs: Sequence[RunContrast]) -> Estimate:
    """Runs differ in their noise, so the degrees of freedom are Satterthwaite's."""
    weights = run_weights(runs)
    shares = weights[:, None] ** 2 * np.array([run.variance for run in runs])
    variance = shares.sum(axis=0)
    degrees = variance**2 / (np.array([1 / run.fit.degrees_of_freedom for run in runs]) @ shares**2)
    unscaled = weights**2 @ np.array([run.fit.unscaled_variances[run.row] for run in runs])
    effect = weights @ np.array([run.fit.effects[run.row] for run in runs])
    volumes = len(runs[0].fit.model.signal) if len(runs) == 1 else None
    return Estimate(lattice, effect, unscaled, variance / unscaled * degrees, degrees, volumes=volumes)


def whitened_residuals(fit: RunFit, step: int = 1) -> Float32s:
    """(time − order, voxels), or every `step`-th of those rows."""
    volumes, voxel_count = fit.model.signal.shape
    residuals = np.empty((len(range(len(fit.autoregression), volumes, step)), voxel_count), np.float32)

    def whitened(number: int, voxels: Ints) -> Float32s:
        return whiten(fit.residuals(number, voxels), fit.autoregression.take(voxels, axis=1))[::step]

    for voxels, found in fit.model.map_blocks(lambda number, _: partial(whitened, number)):
        residuals[:, voxels] = found
    return residuals
