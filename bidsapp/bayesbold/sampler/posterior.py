"""What the sampler returns, and the standard that it must meet."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
    f"also among those with |z| over {CLEAR_ZS[0]}, over {CLEAR_ZS[1]}, with the largest clear effects, and that "
    f"are significant; and R-hat under {SCALAR_RHAT} for each scalar parameter, and in {VOXEL_SHARE:.0%} of each "
    "further map"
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
class Convergence:
    """How a set of chains stands against the standard."""

    share: float
    """Of the voxels, those that meet it, in the worst target."""
    shortfalls: tuple[str, ...]


@dataclass(frozen=True)
class Posterior:
    """What the chains found. The effect's arrays are (voxels,) or (targets, voxels), as `Draw.effect` is.

    Attributes:
        mean: The posterior mean, in the effect's units.
        variance: The posterior variance, in their square.
        above: P(effect > threshold).
        below: P(effect < −threshold).
        rhat: The split R-hat.
        ess: The effective sample size of the value or of its squared deviation, whichever is smaller.
        monte_carlo_error: The standard error of `mean`.
        scalars: A summary of each of `Draw.scalars`.
        maps: The mean and variance of each of `Draw.maps` and `Draw.events`.
        chains: The number of chains.
        warmup: The sweeps that each chain discarded.
        draws: The sweeps that each chain kept.
        joint: If asked for: (thinned draws, 2, bytes), `above` and `below` of single draws as packed bits.
        convergence: The sampler's verdict, on the arrays that it stopped by. It stays when a model reshapes or
            rescales them.
    """

    mean: Floats
    variance: Floats
    above: Floats
    below: Floats
    rhat: Floats
    ess: Floats
    monte_carlo_error: Floats
    scalars: Mapping[str, ScalarSummary]
    maps: Mapping[str, Moments]
    chains: int
    warmup: int
    draws: int
    joint: Array | None = None
    convergence: Convergence | None = None

    @property
    def z(self) -> Floats:
        """The mean over the standard deviation, or 0 where the effect never moved."""
        return _z_of(self.mean, self.variance)

    @property
    def converged(self) -> bool:
        """Whether the chains meet the standard."""
        return not self.shortfalls

    @property
    def shortfalls(self) -> list[str]:
        """Each way in which the chains have not converged, as part of a sentence."""
        return list(self._verdict().shortfalls)

    @property
    def converged_share(self) -> float:
        """The share of voxels that meet the standard, in the worst target."""
        return self._verdict().share

    def converged_share_of(self, voxels: Bools) -> float:
        """The share of some voxels that meet the standard, in the worst target. It is 1 where there are none.

        Args:
            voxels: True for the voxels to count, in the shape of `mean`.
        """
        return _worst_share(_meets_standard(self.rhat, self.ess), voxels)

    def _verdict(self) -> Convergence:
        return self.convergence or judge_convergence(self)


def judge_convergence(posterior: Posterior) -> Convergence:
    """Hold a posterior's own arrays to the standard."""
    shortfalls = [
        f"{name} has an R-hat of {scalar.rhat:.3g} (it must be under {SCALAR_RHAT})"
        for name, scalar in posterior.scalars.items()
        if not scalar.rhat < SCALAR_RHAT
    ]
    effect = Moments(posterior.mean, posterior.variance, posterior.rhat, posterior.ess)
    shortfalls += _first_shortfall(effect, _judged_voxels(effect))
    for name, moments in posterior.maps.items():
        if moments.rhat is not None:
            shortfalls += [
                f"in the map '{name}', {text}" for text in _first_shortfall(moments, _judged_voxels(moments))
            ]
    every_voxel = np.ones(posterior.mean.shape, bool)
    return Convergence(posterior.converged_share_of(every_voxel), tuple(shortfalls))


def judged_where_significant(posterior: Posterior, is_significant: Bools) -> Posterior:
    """The posterior with a verdict that also holds these voxels to the standard. Only a decision knows them."""
    effect = Moments(posterior.mean, posterior.variance, posterior.rhat, posterior.ess)
    shortfalls = posterior.shortfalls or _first_shortfall(effect, {"the significant voxels": is_significant})
    return replace(posterior, convergence=Convergence(posterior.converged_share, tuple(shortfalls)))


def _first_shortfall(moments: Moments, subsets: Mapping[str, Bools]) -> list[str]:
    """For the first set of voxels that misses the standard. Without an effective sample size, it is a scalar's."""
    assert moments.rhat is not None
    if moments.ess is None:
        passes, demand = moments.rhat < SCALAR_RHAT, f"an R-hat under {SCALAR_RHAT}"
    else:
        passes = _meets_standard(moments.rhat, moments.ess)
        demand = f"an R-hat under {VOXEL_RHAT} and an effective sample size over {VOXEL_ESS}"
    for description, voxels in subsets.items():
        if (share := _worst_share(passes, voxels)) < VOXEL_SHARE:
            return [f"{share:.1%} of {description} have {demand} ({VOXEL_SHARE:.0%} must)"]
    return []


def _meets_standard(rhat: Floats, ess: Floats) -> Bools:
    return (rhat < VOXEL_RHAT) & (ess > VOXEL_ESS)


def _worst_share(passes: Bools, voxels: Bools) -> float:
    missed = (voxels & ~passes).sum(axis=-1)
    counted = np.maximum(voxels.sum(axis=-1), 1)
    return float(1 - np.max(missed / counted, initial=0))


def _z_of(mean: Floats, variance: Floats) -> Floats:
    sd = np.sqrt(variance)
    z: Floats = np.divide(mean, sd, out=np.zeros_like(sd), where=sd > 0)
    return z


def _judged_voxels(moments: Moments) -> dict[str, Bools]:
    """The sets that must each meet the standard: the few voxels that may miss it must not be the active ones."""
    z = np.abs(_z_of(moments.mean, moments.variance))
    subsets = {"voxels": z >= 0}
    for least_z in CLEAR_ZS:
        subsets[f"the voxels with |z| over {least_z}"] = z >= least_z
    clear_sizes = np.abs(moments.mean) * (z >= CLEAR_ZS[0])
    large = np.quantile(clear_sizes, 1 - LARGEST_SHARE, axis=-1, keepdims=True)
    subsets["the largest clear effects"] = clear_sizes > large
    return subsets
