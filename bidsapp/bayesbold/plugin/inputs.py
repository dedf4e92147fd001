"""What a model can be given. Per-voxel arrays follow the lattice's order, and every value is finite."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.sampler import Lattice, Likelihood

ColumnKind = Literal["condition", "derivative", "confound", "drift", "constant"]


@dataclass(frozen=True)
class Estimate:
    """One contrast's classical fit, in percent signal change. It has one target."""

    lattice: Lattice
    effect: Floats
    unscaled_variance: Floats
    """The estimate's variance is this times the noise variance."""
    residual_squares: Floats
    degrees_of_freedom: Floats
    noise_is_known: bool = False
    """True for a Z map: the noise variance is 1, and the two arrays above say nothing."""
    residuals: Float32s | None = None
    """Whitened, (time, voxels), runs one after another. Given when asked for, unless the input is a Z map."""
    prior_map: Floats | None = None
    """Where activation is plausible, from 0 to 1. Given when the model takes one and the user has one."""
    volumes: int | None = None
    """The run's length, if the estimate comes from a single run. A deviance needs it."""

    @property
    def variance(self) -> Floats:
        """The squared standard error."""
        if self.noise_is_known:
            return self.unscaled_variance
        return self.unscaled_variance * self.residual_squares / self.degrees_of_freedom

    def likelihood(self, noise_shape: float, noise_rate: float) -> Likelihood:
        """The form that kernels take, under an inverse-gamma prior on each voxel's noise variance."""
        return Likelihood(
            estimate=self.effect.astype(np.float32),
            information=(1 / self.unscaled_variance).astype(np.float32),
            noise_shape=(noise_shape + (self.degrees_of_freedom + 1) / 2).astype(np.float32),
            noise_rate=(noise_rate + self.residual_squares / 2).astype(np.float32),
            noise_is_known=self.noise_is_known,
        )


@dataclass(frozen=True)
class RunSeries:
    """One run, neither whitened nor smoothed."""

    signal: Float32s
    """(time, voxels), in percent of each voxel's mean, less 100."""
    autoregression: Floats
    """(order, voxels): the noise is e[t] = Σₖ autoregression[k]·e[t − 1 − k] + white noise. Stationary."""
    designs: Floats
    """(designs, time, columns), each of full rank. They differ by slice timing or by the response's shape."""
    design_of_voxel: Ints
    columns: tuple[str, ...]
    """A run has columns only for the conditions that occur in it."""
    column_kinds: tuple[ColumnKind, ...]
    contrasts: Floats
    """(targets, columns). A row of NaN says that this run cannot estimate that contrast."""
    frame_times: Floats
    """Evenly spaced, in seconds on the events' clock."""


@dataclass(frozen=True)
class Series:
    """Runs on one grid. The targets are the contrasts."""

    lattice: Lattice
    runs: tuple[RunSeries, ...]
    contrast_names: tuple[str, ...]
    prior_map: Floats | None = None
    """As in `Estimate`."""
    parcels: Ints | None = None
    """The user's atlas, 0 where it has no label. Given when the model takes one and the user has one."""


@dataclass(frozen=True)
class ZMaps:
    """Unsmoothed Z maps on one grid."""

    lattice: Lattice
    values: Float32s
    """(maps, voxels)."""
