"""The Bayesian false discovery rate (Lee et al. 2017, section 2.4)."""

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.decisions.decision import NO_ERROR_RATE, Case, Decision, signed_labels


def decide(case: Case) -> Decision:
    """The rule `fdr`."""
    settings = case.settings.decision
    chosen = fdr_set(case.posterior.probability, settings.error_rate, settings.fdr_floor)
    description = (
        "The selected voxels are the largest set whose posterior expected share of errors is at most "
        f"{settings.error_rate:g}, among those with a probability over {settings.fdr_floor:g}. {NO_ERROR_RATE}"
    )
    return Decision("fdr", signed_labels(chosen, case.posterior.side), description)


def fdr_set(probability: Floats, level: float, floor: float = 0.5) -> Bools:
    """The largest set whose posterior expected share of errors is at most `level`.

    Certain voxels leave a budget that would go to a rim of unlikely ones, so each must also pass `floor`.
    """
    ordered = np.sort(probability)[::-1]
    error_share = np.cumsum(1 - ordered) / np.arange(1, len(ordered) + 1)
    # Voxels of equal probability enter together or not at all.
    is_last_of_tie = np.append(ordered[1:] < ordered[:-1], True)
    allowed = ordered[(error_share <= level) & is_last_of_tie & (ordered > floor)]
    chosen: Bools = probability >= (allowed[-1] if allowed.size else np.inf)
    return chosen
