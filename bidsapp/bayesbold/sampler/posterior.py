"""What the sampler returns, and the standard that it must meet."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.sampler.moments import Moments

VOXEL_RHAT = 1.01
VOXEL_ESS = 400
VOXEL_SHARE = 0.99
SCALAR_RHAT = 1.05
CLEAR_ZS = (1, 3)
LARGEST_SHARE = 0.02
STANDARD = (
    f"split R-hat under {VOXEL_RHAT} and an effective sample size over {VOXEL_ESS} in {VOXEL_SHARE:.0%} of voxels, "
    f"also among those with |z| over {CLEAR_ZS[0]}, over {CLEAR_ZS[1]}, and with the largest clear effects, "
    f"and R-hat under {SCALAR_RHAT} for each scalar parameter"
)


@dataclass(frozen=True)
class ScalarSummary:
    """The posterior of one of `Draw.scalars`."""

    mean: float
    sd: float
    rhat: float
    ess: float
    trace: Floats
    """(chains, at most 256) evenly thinned draws."""


@dataclass(frozen=True)
class Posterior:
    """The effect's arrays have the shape of `Draw.effect`."""

    mean: Floats
    variance: Floats
    above: Floats
    """P(effect > threshold)."""
    below: Floats
    """P(effect < −threshold)."""
    rhat: Floats
    ess: Floats
    """The smaller of the value's and its squared deviation's."""
    monte_carlo_error: Floats
    """The standard error of `mean`."""
    scalars: Mapping[str, ScalarSummary]
    maps: Mapping[str, Moments]
    chains: int
    warmup: int
    draws: int
    """Per chain."""
    joint: Array | None = None
    """If asked for: (thinned draws, 2, bytes), `above` and `below` of single draws as packed bits."""

    @property
    def z(self) -> Floats:
        """Mean over sd; 0 where the effect never moved."""
        sd = np.sqrt(self.variance)
        z: Floats = np.divide(self.mean, sd, out=np.zeros_like(sd), where=sd > 0)
        return z

    @property
    def converged_share(self) -> float:
        """The share of voxels that meet the standard, in the worst target."""
        return self.converged_share_of(np.ones(self.mean.shape, bool))

    def converged_share_of(self, voxels: Bools) -> float:
        """The same among these voxels. It is 1 where there are none."""
        missed = voxels & ~((self.rhat < VOXEL_RHAT) & (self.ess > VOXEL_ESS))
        return float(1 - (missed.sum(axis=-1) / np.maximum(voxels.sum(axis=-1), 1)).max())

    @property
    def shortfalls(self) -> list[str]:
        """Each way in which the chains have not converged."""
        found = [
            f"{name} has an R-hat of {scalar.rhat:.3g} (it must be under {SCALAR_RHAT})"
            for name, scalar in self.scalars.items()
            if not scalar.rhat < SCALAR_RHAT
        ]
        # The few voxels that may miss the standard must not be the active ones.
        z = np.abs(self.z)
        sizes = np.abs(self.mean) * (z >= CLEAR_ZS[0])
        subsets = {
            "voxels": z >= 0,
            **{f"the voxels with |z| over {least}": z >= least for least in CLEAR_ZS},
            "the largest clear effects": sizes
            > np.quantile(sizes, 1 - LARGEST_SHARE, axis=-1, keepdims=True),
        }
        for which, voxels in subsets.items():
            if (share := self.converged_share_of(voxels)) < VOXEL_SHARE:
                return [
                    *found,
                    f"{share:.1%} of {which} have an R-hat under {VOXEL_RHAT} and an effective "
                    f"sample size over {VOXEL_ESS} ({VOXEL_SHARE:.0%} must)",
                ]
        return found

    @property
    def converged(self) -> bool:
        """Whether the chains meet the standard."""
        return not self.shortfalls
