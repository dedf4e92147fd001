"""The largest sets of voxels that meet a joint standard."""

import numpy as np

from bayesbold.arrays import Array, Bools, Floats


def fdr_set(probability: Floats, level: float, floor: float = 0.5) -> Bools:
    """The largest set whose posterior expected share of errors is at most `level` (Lee et al. 2017, 2.4).

    Certain voxels leave a budget that would go to a rim of unlikely ones, so each must also pass `floor`.
    """
    ordered = np.sort(probability)[::-1]
    error_share = np.cumsum(1 - ordered) / np.arange(1, len(ordered) + 1)
    # Voxels of equal probability enter together or not at all.
    is_last_of_tie = np.append(ordered[1:] < ordered[:-1], True)
    allowed = ordered[(error_share <= level) & is_last_of_tie & (ordered > floor)]
    chosen: Bools = probability >= (allowed[-1] if allowed.size else np.inf)
    return chosen


def excursion_set(
    joint: Array, positions: Array, strength: Floats, is_upward: Bools, probability: float
) -> Bools:
    """The most voxels, in order of `strength`, that all pass the threshold together in this share of draws.

    `joint` is `Posterior.joint`, and `positions` are the voxels' places in it. The order must not come from
    the tail counts of the same draws: it would pick the voxels that happened never to fail.
    """
    order = np.argsort(-strength, kind="stable")
    sides, places = np.where(is_upward, 0, 1)[order], positions[order]
    first_failures = [np.argmin(np.append(np.unpackbits(draw, axis=1)[sides, places], 0)) for draw in joint]
    allowed_failures = int((1 - probability) * (len(joint) + 1) + 1e-9) - 1
    chosen = np.zeros(len(strength), bool)
    if allowed_failures >= 0:
        chosen[order[: np.sort(first_failures)[allowed_failures]]] = True
    return chosen
