"""What a model can be given. Per-voxel arrays follow the lattice's order, and every value is finite."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.sampler import Domain, Lattice, Likelihood

ColumnKind = Literal["condition", "derivative", "confound", "drift", "constant"]


@dataclass(frozen=True)
class Estimate:
    """One contrast's classical fit, in percent signal change. It has one target.

    Attributes:
        lattice: The fitted voxels and their neighbours. It is a `Lattice`, unless the model also takes a `Mesh`.
        effect: (voxels,), the least-squares estimate.
        unscaled_variance: (voxels,). The estimate's variance is this times the noise variance.
        residual_squares: (voxels,), the sum of the squared whitened residuals.
        degrees_of_freedom: (voxels,), those of the residuals.
        noise_is_known: True for a Z map: the noise variance is 1, and the two arrays above say nothing.
        residuals: Whitened, (time, voxels), runs one after another. Given when asked for, unless the input is a Z
            map.
        prior_map: (voxels,), where activation is plausible, from 0 to 1. Given when the model takes one and the user
            has one.
        volumes: The run's length, if the estimate comes from a single run. A deviance needs it.
        redundancy: (voxels,), how many voxels there are worth one independent measurement, as neighbours share
            noise. A model that pools neighbours' evidence may multiply the variance by it. None stands for 1.
    """

    lattice: Domain
    effect: Floats
    unscaled_variance: Floats
    residual_squares: Floats
    degrees_of_freedom: Floats
    noise_is_known: bool = False
    residuals: Float32s | None = None
    prior_map: Floats | None = None
    volumes: int | None = None
    redundancy: Floats | None = None

    @property
    def variance(self) -> Floats:
        """The squared standard error."""
        if self.noise_is_known:
            return self.unscaled_variance
        return self.unscaled_variance * self.residual_squares / self.degrees_of_freedom

    def likelihood(self, noise_shape: float, noise_rate: float) -> Likelihood:
        """The form that kernels take, under an inverse-gamma prior on each voxel's noise variance.

        Args:
            noise_shape: The prior's shape.
            noise_rate: The prior's rate, in the effect's squared units.
        """
        return Likelihood(
            estimate=self.effect.astype(np.float32),
            information=(1 / self.unscaled_variance).astype(np.float32),
            noise_shape=(noise_shape + (self.degrees_of_freedom + 1) / 2).astype(np.float32),
            noise_rate=(noise_rate + self.residual_squares / 2).astype(np.float32),
            noise_is_known=self.noise_is_known,
        )


@dataclass(frozen=True)
class RunSeries:
    """One run, neither whitened nor smoothed.

    Attributes:
        signal: (time, voxels), in percent of each voxel's mean, less 100.
        autoregression: (order, voxels): the noise is e[t] = Σₖ autoregression[k]·e[t − 1 − k] + white noise.
            Stationary.
        designs: (designs, time, columns), each of full rank. They differ by slice timing or by the response's shape.
        design_of_voxel: (voxels,), the number of each voxel's design.
        columns: The columns' names. A run has columns only for the conditions that occur in it.
        column_kinds: What each column models.
        contrasts: (targets, columns). A row of NaN says that this run cannot estimate that contrast.
        frame_times: (time,), evenly spaced, in seconds on the events' clock.
    """

    signal: Float32s
    autoregression: Floats
    designs: Floats
    design_of_voxel: Ints
    columns: tuple[str, ...]
    column_kinds: tuple[ColumnKind, ...]
    contrasts: Floats
    frame_times: Floats


@dataclass(frozen=True)
class Series:
    """Runs on one grid. The targets are the contrasts.

    Attributes:
        lattice: The fitted voxels and their neighbours.
        runs: The runs, in the order of their names.
        contrast_names: The name of each target.
        prior_map: As in `Estimate`.
        parcels: (voxels,), the user's atlas, 0 where it has no label. Given when the model takes one and the user has
            one.
    """

    lattice: Lattice
    runs: tuple[RunSeries, ...]
    contrast_names: tuple[str, ...]
    prior_map: Floats | None = None
    parcels: Ints | None = None


@dataclass(frozen=True)
class ZMaps:
    """Unsmoothed Z maps on one grid.

    Attributes:
        lattice: The fitted voxels and their neighbours.
        values: (maps, voxels), in units of z.
    """

    lattice: Lattice
    values: Float32s


@dataclass(frozen=True)
class Cohort:
    """A group's maps, before any average is taken. It has one target, the term.

    Attributes:
        lattice: The fitted voxels and their neighbours. It is a `Lattice`, unless the model also takes a `Mesh`.
        effects: (maps, voxels), in the maps' units; 0 where a map has no data.
        has_data: (maps, voxels).
        variances: (maps, voxels), each effect's squared standard error, if the first level gave one; 0 where a map
            has no data.
        design: (maps, columns), of full rank.
        term: (rows, columns), the weights of the design's coefficients. A term that a model fits has one row.
        subjects: (maps,), numbered from 0. Maps with one number belong to one subject.
        variance_groups: (maps,), numbered from 0. Each group may have its own variance between subjects.
    """

    lattice: Domain
    effects: Float32s
    has_data: Bools
    variances: Float32s | None
    design: Floats
    term: Floats
    subjects: Ints
    variance_groups: Ints
