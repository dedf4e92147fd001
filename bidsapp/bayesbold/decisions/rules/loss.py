"""Liu's (2016) loss rule, section 2.2.3. It is relative to the map's own peak."""

from dataclasses import replace

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.sections import DecisionConfig
from bayesbold.decisions.decision import Case, Decision, Marginals, marginals, signed_labels
from bayesbold.notices import Notice, at_place, issue
from bayesbold.plugin import Map

CLEAR_Z = 3


def decide(case: Case) -> Decision:
    """The rule `loss`, with the share of the voxels that it takes in noise alone."""
    decision = by_loss(case.posterior, case.settings.decision)
    _warn_of_hidden_voxels(case, decision)
    if case.null_fit:
        in_noise = marginals(case.null_fit, case.index)
    else:  # a model of time series has no null data, and its z is taken as standard normal there
        rng = np.random.default_rng(case.settings.sampler.random_seed)
        in_noise = replace(case.posterior, z=rng.standard_normal(case.posterior.z.size))
    noise_labels = by_loss(in_noise, case.settings.decision).labels
    return replace(decision, noise_share=float(np.mean(noise_labels != 0)))


def by_loss(posterior: Marginals, settings: DecisionConfig) -> Decision:
    """Take the voxels whose |z| reaches a share of the peak."""
    cutoff = loss_cutoff(settings.false_negative_loss, settings.false_positive_loss, settings.discovery_loss)
    scale = loss_scale(posterior.z, settings.loss_quantile)
    description = (
        f"A voxel is selected when its |z| reaches {cutoff:.3f} of the map's peak (Liu's loss rule, with weights "
        f"{settings.false_negative_loss:g} for a miss, {settings.false_positive_loss:g} for a false alarm and "
        f"{settings.discovery_loss:g} for each selected voxel). The rule is relative to the peak, so it selects voxels "
        "even in pure noise."
    )
    return Decision(
        rule="loss",
        labels=signed_labels(np.abs(scale) >= cutoff, posterior.z),
        description=description,
        details={"loss_cutoff": cutoff},
        maps=[Map("lossscale", scale, "z over the map's peak |z|, the scale of Liu's loss rule.")],
    )


def loss_scale(z: Floats, quantile: float = 0.0) -> Floats:
    """z over the (1 − quantile) quantile of |z|, with its sign."""
    peak = np.quantile(np.abs(z), 1 - quantile)
    scaled: Floats = z / peak if peak > 0 else np.zeros_like(z)
    return scaled


def loss_cutoff(false_negative: float = 11.0, false_positive: float = 1.0, discovery: float = 1.0) -> float:
    """The size on the loss scale from which taking a voxel costs less than leaving it."""
    return (1 + false_positive + discovery) / (2 + false_negative + false_positive)


def _warn_of_hidden_voxels(case: Case, decision: Decision) -> None:
    is_hidden = (np.abs(case.posterior.z) > CLEAR_Z) & (decision.labels == 0)
    if not is_hidden.any():
        return
    place = case.target.output.place_of(case.given.data.lattice.to_volume(is_hidden))
    text = (
        f"The loss rule is relative to the map's peak, and so leaves {is_hidden.sum():,} voxels with a |z| over "
        f"{CLEAR_Z} unmarked, most of all {at_place(place)}. A strong area may hide a clear one: compare "
        "--decision cluster."
    )
    issue(Notice("hidden_by_peak", text, place=place))
