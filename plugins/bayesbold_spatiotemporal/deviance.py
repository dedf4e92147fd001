"""The deviance of Table 1 and DIC (Spiegelhalter et al. 1998), from a few evenly thinned states.

All five models use one likelihood: that of every volume of the whitened run, given every coefficient.
D = Σᵢ T·ln(2πσᵢ²) + RSSᵢ/σᵢ². Table 1 prints the second term alone, the saturated deviance.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from bayesbold.plugin import Estimate
from bayesbold.sampler import (
    Array,
    Chain,
    Floats,
    Posterior,
    Sampler,
    Stream,
    draw_gamma,
    new_normals,
    new_stream,
)
from bayesbold_spatiotemporal import banded
from bayesbold_spatiotemporal.walks import Trend

STATES = 32
"""The most that are kept over all chains."""
_NUISANCE_STREAM = 2**31


class ThinnedChain(Chain):
    """Keeps every `stride`-th state after the warm-up. The stride doubles whenever the store is full."""

    capacity = 0
    kept: tuple[tuple[Array, ...], ...] = ()
    _stride = 1
    _seen = 0

    def keeping(self, capacity: int) -> Self:
        """This chain, now keeping from half of `capacity` states to all of them. It must be even."""
        self.capacity = capacity
        return self

    def keep(self, *state: Array) -> None:
        """Call from `draw`, which the sampler calls only after the warm-up."""
        self._seen += 1
        if self.capacity and self._seen % self._stride == 0 and len(self.kept) == self.capacity:
            self.kept, self._stride = self.kept[1::2], 2 * self._stride
        if self.capacity and self._seen % self._stride == 0:
            self.kept += (tuple(each.copy() for each in state),)


Kept = TypeVar("Kept", bound=ThinnedChain)


def run_thinned(
    sampler: Sampler, start: Callable[[Stream], Kept], share: float = 1.0, **lengths: int
) -> tuple[Posterior, list[Array], list[Kept]]:
    """The posterior, each part of the kept states as (states, ...), and the chains.

    Where a state is large, only a `share` of the usual number is kept.
    """
    capacity = 2 * max(2, int(share * STATES) // sampler.chains // 2)
    posterior, chains = sampler.run_chains(lambda stream: start(stream).keeping(capacity), **lengths)
    states = [state for chain in chains for state in chain.kept]
    for chain in chains:
        chain.kept = ()
    return posterior, [np.array(part) for part in zip(*states, strict=True)], chains


def summarise(
    frames: int, noise_variance: Array, saturated: Floats, squares_at_mean: Array
) -> dict[str, Any]:
    """From σ² (states, voxels), each state's Σ RSS/σ², and each voxel's RSS at its posterior mean."""

    def normaliser(variance: Array) -> Any:
        return frames * np.log(2 * np.pi * variance).sum(axis=-1, dtype=float)

    deviance, mean_variance = normaliser(noise_variance) + saturated, noise_variance.mean(axis=0, dtype=float)
    parameters = deviance.mean() - normaliser(mean_variance) - (squares_at_mean / mean_variance).sum()
    return {
        "Deviance": _spread(deviance),
        "SaturatedDeviance": _spread(saturated),
        "EffectiveParameters": float(parameters),
        "DIC": float(deviance.mean() + parameters),
    }


def _spread(draws: Floats) -> dict[str, float]:
    return {"Median": float(np.median(draws)), "Mean": float(draws.mean()), "SD": float(draws.std(ddof=1))}


def estimate_deviance(data: Estimate, mean: Floats, states: Sequence[Array], seed: int) -> dict[str, Any]:
    """For a constant effect, from states of b and of the data's precision. Empty unless it is of one run."""
    if data.volumes is None:
        return {}

    effect, data_precision = states
    estimate, unscaled, squares = (
        each.astype(np.float32) for each in (data.effect, data.unscaled_variance, data.residual_squares)
    )
    noise_variance = 1 / (data_precision * unscaled)
    saturated = (squares / noise_variance + data_precision * (effect - estimate) ** 2).sum(
        axis=1, dtype=float
    )
    # Given b and σ², each coefficient that was integrated out adds a χ² of one degree.
    nuisance, stream = (
        float(np.sum(data.volumes - data.degrees_of_freedom - 1)),
        new_stream(seed, _NUISANCE_STREAM),
    )
    if nuisance > 0.5:
        saturated += [2 * draw_gamma(stream, nuisance / 2) for _ in saturated]
    at_mean = squares + (mean - estimate) ** 2 / unscaled
    return summarise(data.volumes, noise_variance, saturated, at_mean)


class SeriesDeviance:
    """Gathers drawn residuals, a block of voxels at a time."""

    def __init__(self, frames: int, noise_variance: Array) -> None:
        self.frames, self.noise_variance = frames, noise_variance
        self.squares, self.at_mean = np.empty(noise_variance.shape), np.empty(noise_variance.shape[1])

    def start(self, voxels: slice, fields: Array, stream: Stream, constants: int) -> tuple[Floats, Floats]:
        """The mixtures of targets that give (y − z∘b)/σ, whose noise has unit variance, and normals for γ."""
        sd = np.sqrt(self.noise_variance[:, voxels], dtype=float)
        mixtures = np.concatenate([np.ones_like(sd)[None], -fields.transpose(1, 0, 2)]) / sd
        return mixtures, new_normals(stream, constants, *sd.shape)

    def add(self, voxels: slice, stream: Stream, trend: Trend, stiffness: Floats, weights: Floats) -> None:
        """`weights` is (columns, states, voxels): minus γ/σ, and then the mixtures."""
        residuals = trend.draw_residuals(stream, stiffness, weights)
        residuals *= np.sqrt(self.noise_variance[:, voxels])
        weighted = banded.multiply(trend.noise, residuals)
        squares = self.squares[:, voxels] = np.einsum("tsv,tsv->sv", residuals, weighted)
        at_average = (residuals.mean(axis=1) * weighted.mean(axis=1)).sum(axis=0)
        # The average of a few states misses the posterior mean, by a known share of their spread.
        self.at_mean[voxels] = at_average - (squares.mean(axis=0) - at_average) / (len(squares) - 1)

    def details(self) -> dict[str, Any]:
        saturated = (self.squares / self.noise_variance).sum(axis=1)
        return summarise(self.frames, self.noise_variance, saturated, self.at_mean)
