"""Geweke's test for the models that have a joint distribution.

Sweeps that alternate with new data must leave the prior as it is. The levels and the intercept have flat
priors; nothing else depends on them, so they are pinned at 0 before each step.
"""

import numpy as np
import pytest
from scipy import special

from bayesbold.sampler import new_stream
from bayesbold_presurgical.mcar import McarChain
from tests.presurgical.maps import MODELS, PRINTED, block_and_pair, noisy_maps
from tests.support.proofs import departure

LATTICE = block_and_pair()
SHAPE, RATE, DOF = 4, 3, 6
TOGETHER = LATTICE.components[:, None] == LATTICE.components
FIRST, SECOND = LATTICE.edges.T
_COVARIANCE = np.linalg.pinv(LATTICE.laplacian().toarray())
EDGE_VARIANCES = _COVARIANCE[FIRST, FIRST] + _COVARIANCE[SECOND, SECOND] - 2 * _COVARIANCE[FIRST, SECOND]
PRECISION_MOMENTS = [SHAPE / RATE, special.digamma(SHAPE) - np.log(RATE)]


def start(name, chain_type, rng):
    options = MODELS[name].options(variance_shape=SHAPE, variance_rate=RATE, **PRINTED.get(name, {}))
    return chain_type(noisy_maps(LATTICE, 0, 2, rng), options, new_stream(1))


def pin(fields):
    fields[..., :-1] -= fields[..., :-1] @ TOGETHER / TOGETHER.sum(axis=1)
    return fields[..., :-1]


def noise_statistics(chain, errors):
    return [1 / chain.noise.value, -np.log(chain.noise.value), *errors.ravel() ** 2 / chain.noise.value]


@pytest.mark.parametrize("name", ["mixed", "svc"])
def test_regression_models(name):
    rng = np.random.default_rng(2)
    chain, stored = start(name, MODELS[name].chain_type, rng), []
    chain.relaxation = -0.6
    responses, x = (chain.data[:1], chain.data[1]) if name == "svc" else (chain.data, 1)
    for _ in range(15_000):
        responses[:] = rng.normal(pin(chain.field) * x, chain.noise.value**0.5, responses.shape)
        chain.intercept, chain.average = 0.0, chain.data.mean(axis=0)
        chain.sweep()
        steps = (chain.field[FIRST] - chain.field[SECOND]) ** 2 / chain.variance
        noise = noise_statistics(chain, responses - chain.draw().effect)
        stored.append([1 / chain.variance, -np.log(chain.variance), *steps, *noise])
    expected = [*PRECISION_MOMENTS, *EDGE_VARIANCES, *PRECISION_MOMENTS, *np.ones(responses.size)]
    assert departure(stored[1000:], expected) < 1


class NoGroupMeasure(McarChain):
    """A planted error: `remix` leaves |A|^−K out of its ratio."""

    def remix(self):
        self.prior_dof -= self.count
        super().remix()
        self.prior_dof += self.count


@pytest.mark.parametrize(("chain_type", "is_right"), [(McarChain, True), (NoGroupMeasure, False)])
def test_mcar(chain_type, is_right):
    rng = np.random.default_rng(3)
    chain, stored = start("mcar", chain_type, rng), []
    chain.prior_dof, chain.relaxations = DOF, [-0.6, -0.6]
    for _ in range(10_000):
        chain.data[:] = rng.normal(pin(chain.effects), chain.noise.value**0.5)
        chain.sweep()
        precision = np.linalg.inv(chain.covariance)
        steps = np.linalg.cholesky(precision).T @ (chain.effects[:, FIRST] - chain.effects[:, SECOND])
        noise = noise_statistics(chain, chain.data - chain.effects[:, :-1])
        stored.append([*precision.ravel(), precision[0, 1] ** 2, *steps.ravel() ** 2, *noise])
    expected = [
        DOF,
        0,
        0,
        DOF,
        DOF,
        *np.tile(EDGE_VARIANCES, 2),
        *PRECISION_MOMENTS,
        *np.ones(chain.data.size),
    ]
    assert (departure(stored[1000:], expected) < 1) == is_right
