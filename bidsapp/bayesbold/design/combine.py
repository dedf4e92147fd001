"""One contrast's estimate from the runs that can estimate it: a weighted average, never a sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.design.glm import RunFit, t_to_z
from bayesbold.design.matrix import Design
from bayesbold.plugin import Estimate, whiten
from bayesbold.sampler import Lattice


@dataclass(frozen=True)
class RunContrast:
    """A contrast within one run's fit."""

    design: Design
    fit: RunFit
    row: int
    vector: Floats

    @property
    def variance(self) -> Floats:
        variance: Floats = self.fit.unscaled_variances[self.row] * self.fit.residual_squares
        return variance / self.fit.degrees_of_freedom


def run_weights(runs: Sequence[RunContrast]) -> Floats:
    """By each run's median precision. A voxel's own variances are too noisy to weigh by."""
    precisions = np.array([1 / np.median(run.variance) for run in runs])
    weights: Floats = precisions / precisions.sum()
    return weights


def combine(lattice: Lattice, runs: Sequence[RunContrast]) -> Estimate:
    """Runs differ in their noise, so the degrees of freedom are Satterthwaite's."""
    weights = run_weights(runs)
    shares = weights[:, None] ** 2 * np.array([run.variance for run in runs])
    variance = shares.sum(axis=0)
    degrees = variance**2 / (np.array([1 / run.fit.degrees_of_freedom for run in runs]) @ shares**2)
    unscaled = weights**2 @ np.array([run.fit.unscaled_variances[run.row] for run in runs])
    effect = weights @ np.array([run.fit.effects[run.row] for run in runs])
    volumes = len(runs[0].fit.model.signal) if len(runs) == 1 else None
    return Estimate(lattice, effect, unscaled, variance / unscaled * degrees, degrees, volumes=volumes)


def z_map(estimate: Estimate) -> Floats:
    """The classical estimate's z statistic."""
    t: Floats = estimate.effect / np.sqrt(estimate.variance)
    return t if estimate.noise_is_known else t_to_z(t, estimate.degrees_of_freedom)


def whitened_residuals(fit: RunFit) -> Float32s:
    """(time − order, voxels)."""
    volumes, voxel_count = fit.model.signal.shape
    residuals = np.empty((volumes - len(fit.autoregression), voxel_count), np.float32)
    for number, blocks in fit.model.blocks():
        for voxels in blocks:
            residuals[:, voxels] = whiten(fit.residuals(number, voxels), fit.autoregression[:, voxels])
    return residuals
