"""Comparisons whose tolerance comes from Monte Carlo error."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-4
"""The chance that a correct sampler fails one comparison, over all of its statistics."""
BATCHES = 40


def mean_and_error(draws):
    """The mean over the first axis, and its standard error by batch means."""
    draws = np.asarray(draws, float)
    batches = draws[: len(draws) // BATCHES * BATCHES].reshape(BATCHES, -1, *draws.shape[1:]).mean(axis=1)
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def excess(difference, error):
    """The largest standardised difference, over the largest that chance allows. Under 1 is agreement."""
    # An indicator that is always on, in both series, has neither a difference nor an error.
    scores = np.abs(np.asarray(difference) / np.where(np.equal(difference, 0), 1, error))
    return scores.max() / stats.t.isf(FALSE_ALARM / 2 / scores.size, BATCHES - 1)


def disagreement(draws, other_draws):
    """`excess` for the means of two series of draws, each (draws, statistics)."""
    mean, error = mean_and_error(draws)
    other_mean, other_error = mean_and_error(other_draws)
    return excess(mean - other_mean, np.hypot(error, other_error))


def departure(draws, expected):
    """`excess` for the mean of draws against known values."""
    mean, error = mean_and_error(draws)
    return excess(mean - expected, error)


def record(chain, statistics, draws, warmup=500):
    """Run one chain as the sampler would, and store `statistics(chain)` after each kept sweep."""
    for sweep in range(1, warmup + 1):
        chain.sweep()
        if sweep % 25 == 0:
            chain.tune()
    chain.end_warmup()
    stored = []
    for _ in range(draws):
        chain.sweep()
        stored.append(np.array(statistics(chain), float))
    return np.array(stored)
