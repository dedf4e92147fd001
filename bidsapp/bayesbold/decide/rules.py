"""The five decision rules. Each returns its labels with a sentence that says what they mean."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.config.schema import DecisionConfig
from bayesbold.decide.calibration import Calibration
from bayesbold.decide.loss import loss_cutoff, loss_scale
from bayesbold.decide.sets import excursion_set, fdr_set

DEFAULT_RULE = "excursion"
_NO_ERROR_RATE = (
    "This is no error rate: real noise is correlated between voxels, and the model can read it as signal."
)


@dataclass(frozen=True)
class Marginals:
    """One target's posterior."""

    mean: Floats
    variance: Floats
    z: Floats
    above: Floats
    below: Floats
    activation: Floats | None

    @property
    def probability(self) -> Floats:
        """That the voxel passes the threshold on its likelier side, or else the model's own P(active)."""
        return np.maximum(self.above, self.below) if self.activation is None else self.activation


@dataclass(frozen=True)
class Decision:
    labels: Array
    """+1 active, 0 null, −1 deactivated."""
    description: str
    details: Mapping[str, Any] = field(default_factory=dict)


def _labels(chosen: Bools, signs: Floats) -> Array:
    labels: Array = (chosen * np.sign(signs)).astype(np.int8)
    return labels


def _side(posterior: Marginals) -> Floats:
    return posterior.above - posterior.below if posterior.activation is None else posterior.mean


def by_ppm(posterior: Marginals, config: DecisionConfig) -> Decision:
    claim = f"beyond ±{config.threshold:g}" if config.threshold else "of one sign"
    claim = f"its effect is {claim}" if posterior.activation is None else "it is active"
    return Decision(
        _labels(posterior.probability > config.probability, _side(posterior)),
        f"A voxel is marked when the posterior probability that {claim} exceeds {config.probability:g}. "
        + _NO_ERROR_RATE,
    )


def by_fdr(posterior: Marginals, config: DecisionConfig) -> Decision:
    return Decision(
        _labels(fdr_set(posterior.probability, config.error_rate), _side(posterior)),
        f"The marked voxels are the largest set whose posterior expected share of errors is at most "
        f"{config.error_rate:g}. {_NO_ERROR_RATE}",
    )


def by_excursion(posterior: Marginals, joint: Array, positions: Array, config: DecisionConfig) -> Decision:
    margin = np.abs(posterior.mean) - config.threshold
    strength = np.divide(
        margin, np.sqrt(posterior.variance), out=np.full_like(margin, -np.inf), where=posterior.variance > 0
    )
    return Decision(
        _labels(
            excursion_set(joint, positions, strength, posterior.mean > 0, config.probability), posterior.mean
        ),
        f"The marked voxels are the largest set whose effects all lie beyond {config.threshold:g}, each on its "
        f"own side, with a joint posterior probability of {config.probability:g}. {_NO_ERROR_RATE}",
        {"JointDraws": len(joint)},
    )


def by_loss(posterior: Marginals, config: DecisionConfig) -> Decision:
    cutoff = loss_cutoff(config.false_negative_loss, config.false_positive_loss, config.discovery_loss)
    return Decision(
        _labels(np.abs(loss_scale(posterior.z, config.loss_quantile)) >= cutoff, posterior.z),
        f"A voxel is marked when its |z| reaches {cutoff:.3f} of the map's peak (Liu's loss rule, with weights "
        f"{config.false_negative_loss:g} for a miss, {config.false_positive_loss:g} for a false alarm and "
        f"{config.discovery_loss:g} for each mark). The rule is relative to the peak, so it marks voxels "
        "even in pure noise.",
        {"LossCutoff": cutoff},
    )


def by_calibration(
    posterior: Marginals, calibration: Calibration, source: str, config: DecisionConfig
) -> Decision:
    limit = calibration.threshold(config.error_rate)
    chosen, also = np.abs(posterior.z) > limit, ""
    if config.threshold:
        chosen &= posterior.probability > config.probability
        also = (
            f" Its effect must also lie beyond ±{config.threshold:g} with probability {config.probability:g}."
        )
    return Decision(
        _labels(chosen, posterior.z),
        f"A voxel is marked when its |z| exceeds {limit:.2f}. Of {len(calibration.null_peaks)} null maps from "
        f"{source}, at most {config.error_rate:.1%} pass that level anywhere in the brain.{also}",
        {"ZThreshold": limit},
    )
