"""One voxel of `multiscale`, by plain Gibbs draws of every quantity in its equations."""

import numpy as np
from scipy import stats

from bayesbold_cohort.chain import STATES, state_priors


def signal_covariance(ratios, correlation):
    return np.diag(np.sqrt(ratios)) @ correlation @ np.diag(np.sqrt(ratios))


def noise_covariance(bands, voxel):
    """Of (ε, e)."""
    covariances = bands.covariances[voxel]
    return np.block([[bands.variance[voxel], covariances], [covariances[:, None], bands.correlation]])


def twin_draws(bands, voxel, count, rng):
    """Of θ. It alternates between λ given δ, and (θ, δ) given λ."""
    data = np.append(bands.estimate[voxel], bands.details[voxel])
    noise_precision = np.linalg.inv(noise_covariance(bands, voxel))
    signal_precisions = np.array(
        [np.linalg.inv(signal_covariance(each, bands.correlation)) for each in STATES]
    )
    of_neighbours = stats.chi2.logpdf(bands.neighbour_squares[voxel], bands.neighbours, scale=1 + STATES).sum(
        axis=1
    )
    log_constants = np.log(state_priors(bands)) + of_neighbours + np.linalg.slogdet(signal_precisions)[1] / 2
    covariances = np.linalg.inv(noise_precision + np.pad(signal_precisions, ((0, 0), (1, 0), (1, 0))))
    roots = np.linalg.cholesky(covariances)
    state, draws = 0, []
    for _ in range(count):
        effect, *signal = covariances[state] @ noise_precision @ data + roots[state] @ rng.normal(size=3)
        log_weights = log_constants - signal_precisions @ signal @ signal / 2
        state = np.argmax(log_weights + rng.gumbel(size=len(STATES)))
        draws.append(effect)
    return np.array(draws)
