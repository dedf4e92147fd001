"""The largest set of voxels that all pass the threshold together, with a given posterior probability."""

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.decisions.decision import NO_ERROR_RATE, Case, Decision, signed_labels


def decide(case: Case) -> Decision:
    """The rule `excursion`."""
    posterior = case.posterior
    settings = case.settings.decision
    joint = case.fit.posterior.joint
    assert joint is not None
    # A joint draw holds the targets one after another.
    positions = case.index * posterior.mean.size + np.arange(posterior.mean.size)
    margin = np.abs(posterior.mean) - settings.threshold
    sd = np.sqrt(posterior.variance)
    strength = np.divide(margin, sd, out=np.full_like(margin, -np.inf), where=sd > 0)
    chosen = excursion_set(joint, positions, strength, posterior.mean > 0, settings.probability)
    description = (
        f"The selected voxels are the largest set whose effects all lie beyond {settings.threshold:g}, each on its "
        f"own side, with a joint posterior probability of {settings.probability:g}. {NO_ERROR_RATE}"
    )
    return Decision(
        "excursion", signed_labels(chosen, posterior.mean), description, {"joint_draws": len(joint)}
    )


def excursion_set(
    joint: Array, positions: Array, strength: Floats, is_upward: Bools, probability: float
) -> Bools:
    """The most voxels, in order of `strength`, that all pass the threshold together in this share of draws.

    `joint` is `Posterior.joint`, and `positions` are the voxels' places in it. The order must not come from
    the tail counts of the same draws: it would pick the voxels that happened never to fail.
    """
    order = np.argsort(-strength, kind="stable")
    sides = np.where(is_upward, 0, 1)[order]
    places = positions[order]
    first_failures = []
    for draw in joint:
        passes = np.unpackbits(draw, axis=1)[sides, places]
        first_failures.append(np.argmin(np.append(passes, 0)))
    allowed_failures = int((1 - probability) * (len(joint) + 1) + 1e-9) - 1
    chosen = np.zeros(len(strength), bool)
    if allowed_failures >= 0:
        set_size = np.sort(first_failures)[allowed_failures]
        chosen[order[:set_size]] = True
    return chosen
