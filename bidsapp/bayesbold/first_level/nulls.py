"""Null maps from a subject's own noise, under surrogate designs."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.contrast.nulls import NullMaps
from bayesbold.first_level.estimator import Estimator, RowInRuns
from bayesbold.first_level.profile import Profile
from bayesbold.plugin import Estimate


class Chosen(NamedTuple):
    """A profile once each voxel has its candidate, in percent signal change."""

    estimate: Estimate
    null_maps: Float32s
    residuals: Float32s
    overlaps: Floats

    @classmethod
    def of(cls, profile: Profile, of_voxels: Ints, of_subject: int, classical: Estimate) -> "Chosen":
        """To save memory, the profile's null maps and residuals are scaled in place."""
        estimate = profile.estimate(of_voxels, classical)
        errors = np.sqrt(estimate.variance, dtype=np.float32)[:, None]
        null_maps = np.multiply(profile.null_t, errors, out=profile.null_t)
        residuals = np.multiply(profile.residual_t, errors, out=profile.residual_t)
        return cls(estimate, null_maps, residuals, profile.overlaps[of_subject])


class SurrogateMaps(NullMaps):
    """They come from the same estimator as `observed`, in the same pass."""

    source = "the data's own noise under stretched and shifted designs"

    def __init__(self, chosen: Chosen | Callable[[], Chosen], error_share: float = 1.0) -> None:
        self._given = chosen
        self.error_share = error_share

    @classmethod
    def on_time(cls, estimator: Estimator, row: RowInRuns, classical: Estimate) -> "SurrogateMaps":
        """For the design's own response. Nothing is estimated until a test asks."""

        def make() -> Chosen:
            own = estimator.family.own
            return Chosen.of(estimator.profile(row), np.full(classical.lattice.size, own), own, classical)

        return cls(make)

    @cached_property
    def _chosen(self) -> Chosen:
        return self._given if isinstance(self._given, Chosen) else self._given()

    @property
    def observed(self) -> Estimate:
        return self._chosen.estimate

    @property
    def maps(self) -> Float32s:
        return self._chosen.null_maps

    @property
    def noise(self) -> Float32s:
        return self._chosen.residuals

    @property
    def overlaps(self) -> Floats:
        return self._chosen.overlaps
