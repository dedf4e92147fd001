"""What a decision rule is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.config.models import ChosenModel
from bayesbold.config.sections import DecisionConfig
from bayesbold.config.steps import InferenceSettings
from bayesbold.evidence.evidence import Evidence
from bayesbold.fitting.fit_input import FitInput, Target
from bayesbold.notices import Notice
from bayesbold.plugin import Fit, Map

NO_ERROR_RATE = (
    "This is no error rate: real noise is correlated between voxels, and the model can read it as signal."
)


@dataclass(frozen=True)
class Marginals:
    """One target's posterior at each voxel."""

    mean: Floats
    variance: Floats
    z: Floats
    above: Floats
    below: Floats
    activation: Floats | None
    """The model's own probability that the voxel is active, if it has one."""

    @property
    def probability(self) -> Floats:
        """That the voxel passes the threshold on its likelier side, or else the model's own P(active)."""
        return np.maximum(self.above, self.below) if self.activation is None else self.activation

    @property
    def side(self) -> Floats:
        """Numbers whose sign is that of the likelier side."""
        return self.above - self.below if self.activation is None else self.mean


def marginals(fit: Fit, index: int) -> Marginals:
    """The posterior of the fit's target `index`."""

    def of_target(values: Floats) -> Floats:
        row: Floats = np.atleast_2d(values)[index]
        return row

    return Marginals(
        mean=of_target(fit.posterior.mean),
        variance=of_target(fit.posterior.variance),
        z=of_target(fit.posterior.z),
        above=of_target(fit.posterior.above),
        below=of_target(fit.posterior.below),
        activation=None if fit.activation_probability is None else of_target(fit.activation_probability),
    )


@dataclass(frozen=True)
class Case:
    """One target of a fit, to be decided."""

    chosen: ChosenModel
    fit: Fit
    given: FitInput
    index: int
    evidence: Evidence
    """Of the target's contrast."""
    notices: Sequence[Notice]
    """About all the data that went into the fit."""
    null_fit: Fit | None = None
    """The same model on a null map, for a rule that asks for it."""

    @property
    def target(self) -> Target:
        return self.given.targets[self.index]

    @property
    def settings(self) -> InferenceSettings:
        return self.evidence.settings

    @cached_property
    def posterior(self) -> Marginals:
        return marginals(self.fit, self.index)


@dataclass(frozen=True)
class Decision:
    """A thresholded map, and what it means."""

    rule: str
    labels: Array
    """+1 active, 0 null, −1 deactivated."""
    description: str
    details: Mapping[str, Any] = field(default_factory=dict)
    """Under their names in the sidecar's `Decision`."""
    maps: Sequence[Map] = ()
    noise_share: float | None = None
    """The share of the voxels that the rule would take for significant in noise alone, if that was measured."""
    p_values: Floats | None = None
    """The family-wise p of the cluster that each significant voxel belongs to."""
    signal_p: float | None = None
    """The family-wise p for any signal at all, from a rule that has a test of its own."""
    smallest_p: float | None = None
    """The floor of those p-values, which the number of null maps sets."""
    ruled_out: Bools | None = None
    area_probabilities: Floats | None = None
    """The calibrated probability that the area which holds each voxel is real."""


@dataclass(frozen=True)
class Rule:
    """A way to decide, and what it needs beside the posterior."""

    decide: Callable[[Case], Decision]
    has_error_rate: bool = False
    needs_smoother: bool = False
    needs_joint_draws: bool = False
    needs_null_fit: bool = False


def signed_labels(chosen: Bools, signs: Floats) -> Array:
    """+1 or −1 for the chosen voxels, and 0 for the others."""
    labels: Array = (chosen * np.sign(signs)).astype(np.int8)
    return labels


def size_condition(posterior: Marginals, settings: DecisionConfig) -> tuple[Bools | bool, str]:
    """Which voxels pass the user's threshold on the effect's size, and a sentence that says so."""
    if not settings.threshold:
        return True, ""
    is_large = np.maximum(posterior.above, posterior.below) > settings.probability
    sentence = (
        f" Its effect must also lie beyond ±{settings.threshold:g} with probability {settings.probability:g}."
    )
    return is_large, sentence
