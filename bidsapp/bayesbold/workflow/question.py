"""One contrast's classical estimate, with the null estimates that say what noise alone looks like there."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.plugin import Estimate
from bayesbold.preprocess.smoothness import neighbour_correlations, null_fields
from bayesbold.sampler import Lattice


@dataclass
class Question:
    name: str
    """For messages."""
    estimate: Estimate
    make_nulls: Callable[[], Float32s]
    null_source: str
    """Completes "null maps from …"."""
    fwhm_voxels: float
    is_approximate: bool = False
    calibration_warnings: list[str] = field(default_factory=list)
    p_value: float | None = None
    """Of the default model's peak, once it has been asked for."""

    @cached_property
    def nulls(self) -> Float32s:
        """(voxels, maps), in the estimate's units."""
        return self.make_nulls()

    def null_z(self, number: int) -> Floats:
        z: Floats = self.nulls[:, number % self.nulls.shape[1]] / np.sqrt(self.estimate.variance)
        return z


def z_estimate(lattice: Lattice, z: Floats) -> Estimate:
    ones = np.ones(lattice.size)
    return Estimate(lattice, z.astype(float), ones, ones, ones, noise_is_known=True)


def simulated_nulls(lattice: Lattice, z: Floats, count: int, seed: int) -> Float32s:
    """For a Z map with no time series: fields as smooth as its noise, and as wide if that is wider than 1."""
    correlations = np.nan_to_num(neighbour_correlations(lattice, z[None]))
    widths = [1.0]
    for correlation, after in zip(correlations, lattice.graph.neighbours[1::2], strict=True):
        if (inner := after < lattice.size).any():
            widths.append(
                np.median(np.abs(z[after[inner]] - z[inner])) / 0.6745 / np.sqrt(2 - 2 * correlation)
            )
    width = max(1.0, float(np.median(widths[1:] or widths)))
    return np.float32(width) * null_fields(lattice, correlations, count, np.random.default_rng(seed))
