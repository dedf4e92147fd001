"""Cosines for slow drift, and a cutoff that leaves a design its signal."""

import numpy as np

from bayesbold.arrays import Floats

MUCH_LOSS = 0.7
LITTLE_LOSS = 0.9
"""Both are shares of a contrast's z that the cosines leave."""


def cosines(frame_times: Floats, period: float | None) -> dict[str, Floats]:
    """Those that are slower than `period` seconds, by the names of their columns."""
    count = len(frame_times)
    if period is None or count < 2:
        return {}
    step = (frame_times[-1] - frame_times[0]) / (count - 1)
    order = min(count - 1, int(2 * count * step / period + 1e-9))
    places = ((frame_times - frame_times[0]) / step + 0.5) / count
    return {f"drift_{k}": np.cos(np.pi * k * places) for k in range(1, order + 1)}


def z_after_drift(responses: Floats, contrasts: Floats, frame_times: Floats, period: float | None) -> Floats:
    """(contrasts,): the share of each one's z that the cosines leave. `responses` is (time, conditions)."""
    plain = np.column_stack([responses, np.ones(len(responses))])
    without, with_cosines = (
        np.linalg.norm(contrasts @ np.linalg.pinv(design, rcond=1e-13)[: responses.shape[1]], axis=1)
        for design in (plain, np.column_stack([plain, *cosines(frame_times, period).values()]))
    )
    shares: Floats = without / with_cosines
    return shares


def mild_cutoff(responses: Floats, contrasts: Floats, frame_times: Floats, period: float) -> float:
    """`period`, doubled until the contrasts lose little. The slowest cosine stays, since every scanner drifts."""
    while cosines(frame_times, 2 * period):
        if z_after_drift(responses, contrasts, frame_times, period).min() > LITTLE_LOSS:
            break
        period *= 2
    return period


def cutoff_for(responses: Floats, frame_times: Floats, period: float) -> float:
    """A cutoff that suits each condition and each difference of two, so that no contrast changes another's map."""
    count = responses.shape[1]
    # Single trials are brief, and each alone is too noisy to have a say.
    if count > len(frame_times) / 10:
        return period
    conditions = np.eye(count)
    first, second = np.triu_indices(count, 1)
    contrasts = np.vstack([conditions, conditions[first] - conditions[second]])
    if z_after_drift(responses, contrasts, frame_times, period).min() >= MUCH_LOSS:
        return period
    return mild_cutoff(responses, contrasts, frame_times, period)
