"""What the nine models share: the checks, the lattice that they sample on, and the fit that they return."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from scipy.special import ndtr

from bayesbold.plugin import DataError, Fit, Map, Model, NeedsZMaps, ZMaps
from bayesbold.sampler import Array, Bools, Chain, Floats, Ints, Lattice, Posterior, Sampler, Stream
from bayesbold_presurgical.options import MapOptions

ModelOptions = TypeVar("ModelOptions", bound=MapOptions)

COLLAPSED_NOISE = 0.25
"""A Z map's noise variance is 1. A model that finds less than this has taken the noise for signal."""
STRONG_Z = 6.0
"""Noise reaches this in about one whole brain of 10,000."""
FLATTENED_SHARE = 0.25


class ZMapModel(Model[ZMaps, ModelOptions]):
    """What the thesis's models share: Z maps in, and lone voxels left unsmoothed."""

    citation = (
        "Liu Z (2016). Bayesian local smoothing modeling and inference for pre-surgical fMRI data. "
        "PhD thesis, University of Michigan."
    )
    can_resume = True
    takes: ClassVar[NeedsZMaps] = NeedsZMaps()
    chain_type: ClassVar[type[Any]]
    """A `Chain` made from the data, the options and a stream."""
    warmup: ClassVar[int] = 400
    max_draws: ClassVar[int] = 8192
    own_maps: ClassVar[Mapping[str, str]] = {}
    """A description of each of the chain's `Draw.maps`. Their posterior means are written."""

    def needs(self, options: ModelOptions) -> NeedsZMaps:
        """A fixed noise variance does not make a smoothed map fit either, so all of them refuse one."""
        return self.takes

    def fit(self, data: ZMaps, options: ModelOptions, sampler: Sampler) -> Fit:
        self._check(data)
        whole = data.lattice.within_slices() if options.slicewise else data.lattice
        lattice = self._lattice_of(whole, self.smoothable(whole, data), self.colours(options))
        positions = lattice.positions_in(whole)
        inner = ZMaps(lattice, np.ascontiguousarray(data.values[:, positions], np.float32))
        start = self.starter(inner, options, sampler)
        found = sampler.run(start, warmup=self.warmup, max_draws=self.max_draws)

        noise = self._noise_variance(found, options)
        unsmoothed = self.unsmoothed(data.values).astype(float)
        maps = [
            Map(stat, _placed(moments.mean, positions, np.zeros(whole.size)), self.own_maps[stat])
            for stat, moments in found.maps.items()
        ]
        if "noisevariance" not in found.maps:
            values = _placed(np.full(lattice.size, noise), positions, np.zeros(whole.size))
            maps.append(Map("noisevariance", values, "The noise variance, which all voxels share, in Z²."))
        posterior = _with_lone_voxels(found, positions, unsmoothed, sampler.threshold)
        return Fit(
            posterior,
            maps=maps,
            details={"LoneVoxels": whole.size - lattice.size, "NoiseVariance": noise},
            warnings=[
                *self._degeneracies(inner, found, noise, options),
                *self.own_warnings(found, options),
            ],
        )

    def colours(self, options: ModelOptions) -> Literal[2, 7]:
        return 7 if getattr(options, "pseudo_likelihood", False) else 2

    def smoothable(self, lattice: Lattice, data: ZMaps) -> Bools:
        """The voxels that the model can fit. The others keep their Z."""
        return lattice.graph.degree > 0

    def starter(self, data: ZMaps, options: ModelOptions, sampler: Sampler) -> Callable[[Stream], Chain]:
        """What makes each chain."""
        return lambda stream: self.chain_type(data, options, stream)

    def unsmoothed(self, values: Floats) -> Floats:
        """The Z values that the effect is a smoothed version of, in the effect's shape."""
        return values[0] if self.takes.most == 1 or self.takes.one_target else values

    def own_warnings(self, posterior: Posterior, options: ModelOptions) -> list[str]:
        return []

    def _check(self, data: ZMaps) -> None:
        count, fewest, most = len(data.values), self.takes.fewest, self.takes.most
        if count < fewest or count > (most or count):
            wanted = f"exactly {fewest}" if most else f"at least {fewest}"
            raise DataError(f"{self.name} takes {wanted} of the Z maps at a time, and was given {count}")
        for number, values in enumerate(data.values, 1):
            if data.lattice.size > 1 and np.ptp(values) == 0:
                raise DataError(f"Z map {number} has the same value in every voxel of the mask")

    def _lattice_of(self, whole: Lattice, kept: Bools, colours: Literal[2, 7]) -> Lattice:
        if not kept.any():
            raise DataError(f"{self.name} has nothing to smooth: no two voxels of the mask share a face")
        return Lattice(
            whole.to_volume(kept),
            whole.voxel_size,
            slice_axis=whole.slice_axis,
            slicewise=whole.slicewise,
            colours=colours,
        )

    def _noise_variance(self, posterior: Posterior, options: ModelOptions) -> float:
        if "noisevariance" in posterior.maps:
            return float(np.median(posterior.maps["noisevariance"].mean))
        fixed: float | None = getattr(options, "noise_variance", None)
        return fixed or float(np.exp(posterior.scalars["log_noise_variance"].mean))

    def _degeneracies(self, data: ZMaps, found: Posterior, noise: float, options: ModelOptions) -> list[str]:
        warnings = []
        if noise < COLLAPSED_NOISE and getattr(options, "noise_variance", None) is None:
            can_fix = hasattr(options, "noise_variance")
            warnings.append(
                f"The noise variance of {self.name} collapsed to {noise:.2g}, where a Z map's is 1. It "
                "has taken noise for signal: its map is hardly smoothed and far too certain. "
                + (f"Set models.{self.name}.noise_variance=1, or use" if can_fix else "Use")
                + " another model, and check that the input was not smoothed."
            )
        unsmoothed = self.unsmoothed(data.values)
        strong = np.abs(unsmoothed) > STRONG_Z * max(noise, 1) ** 0.5
        if strong.any() and (kept := np.median(found.mean[strong] / unsmoothed[strong])) < FLATTENED_SHARE:
            warnings.append(
                f"{self.name} flattened the {strong.sum()} strongest voxels of the input to "
                f"{max(kept, 0):.0%} of their Z, so small active regions may be missing from its map."
            )
        if (zeros := (data.values == 0).mean(axis=1).max()) > 0.01:
            warnings.append(
                f"{zeros:.0%} of a Z map's voxels are exactly 0, which {self.name} takes for data. "
                "Give unthresholded maps, and a mask that all of them cover."
            )
        return warnings


def _placed(values: Array, positions: Ints, elsewhere: Array) -> Floats:
    """`values` at `positions` of the last axis, and `elsewhere` in the other voxels."""
    whole = np.empty((*values.shape[:-1], elsewhere.shape[-1]))
    whole[:] = elsewhere
    whole[..., positions] = values
    return whole


def _with_lone_voxels(found: Posterior, positions: Ints, z: Floats, threshold: float) -> Posterior:
    """The posterior in the input's order. A voxel that was left out has the exact posterior N(z, 1)."""
    ones = np.ones_like(z)
    return replace(
        found,
        mean=_placed(found.mean, positions, z),
        variance=_placed(found.variance, positions, ones),
        above=_placed(found.above, positions, ndtr(z - threshold)),
        below=_placed(found.below, positions, ndtr(-z - threshold)),
        rhat=_placed(found.rhat, positions, ones),
        ess=_placed(found.ess, positions, ones * found.chains * found.draws),
        monte_carlo_error=_placed(found.monte_carlo_error, positions, 0 * ones),
        maps={},
        joint=None if found.joint is None else _placed_bits(found.joint, positions, z, threshold),
    )


def _placed_bits(joint: Array, positions: Ints, z: Floats, threshold: float) -> Array:
    """`Posterior.joint` in the input's order, with new draws for the voxels that were left out."""
    z, rng = np.atleast_2d(z), np.random.default_rng(0)
    lone = np.setdiff1d(np.arange(z.shape[1]), positions)
    placed, bits = [], np.zeros((2, *z.shape), np.uint8)
    for draw in joint:
        bits[..., positions] = np.unpackbits(draw, axis=1, count=len(z) * len(positions)).reshape(
            2, len(z), -1
        )
        values = rng.normal(z[:, lone])
        bits[..., lone] = values > threshold, values < -threshold
        placed.append(np.packbits(bits.reshape(2, -1), axis=1))
    return np.array(placed)
