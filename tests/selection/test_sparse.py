"""`sparse`: against a naive twin, a joint-distribution test, an exact sum, and a known truth."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_selection.sparse import Sparse, SparseOptions, prior_of
from bayesbold_selection.sparse_chain import NEGATIVE, POSITIVE, SparseChain, evidence_of
from tests.support.fields import ellipsoid, lattice_in_pieces, simulate_estimate, sphere
from tests.support.meshes import eight_vertices, flat_mesh, mesh_in_pieces
from tests.support.proofs import departure, disagreement, excess, record

LATTICE = lattice_in_pieces()
VARIANCE = np.random.default_rng(0).uniform(0.5, 2, LATTICE.size)
EFFECT = np.random.default_rng(1).normal(2.2, 2.2, LATTICE.size) * np.where(
    np.arange(LATTICE.size) % 5, 1, -1
)
PRIOR = prior_of(LATTICE, VARIANCE, SparseOptions())
MIDDLING = prior_of(LATTICE, VARIANCE, SparseOptions(sparsity=-1.5, coupling=0.8))
"""Under it a voxel is often of each sign, which a test on draws from the prior needs."""
OF_EIGHT = {"grid": Lattice(np.ones((2, 2, 2), bool)), "mesh": eight_vertices()}


class Twin:
    """One voxel at a time in float64, straight from the equations."""

    def __init__(self, domain, prior, rng):
        self.prior, self.rng, self.signs = prior, rng, np.zeros(LATTICE.size)
        self.weights, self.effect = rng.dirichlet(prior.concentration), np.zeros(LATTICE.size)
        self.adjacency = domain.adjacency.toarray()
        self.means = np.array([0, *prior.centres, *-prior.centres])
        self.spreads = np.array([0, *prior.variances, *prior.variances])
        self.density = stats.norm.pdf(EFFECT[:, None], self.means, np.sqrt(VARIANCE[:, None] + self.spreads))

    def sweep(self):
        prior, counts = self.prior, np.zeros(len(self.weights))
        for i in range(LATTICE.size):
            up, down = (
                np.exp(prior.sparsity + prior.coupling * (self.adjacency[i] @ (self.signs == s)))
                for s in (1, -1)
            )
            chances = self.density[i] * np.concatenate([[1], up * self.weights, down * self.weights])
            k = np.searchsorted(np.cumsum(chances), self.rng.random() * chances.sum())
            gain = self.spreads[k] / (self.spreads[k] + VARIANCE[i])
            self.signs[i] = np.sign(self.means[k])
            self.effect[i] = self.rng.normal(
                self.means[k] + gain * (EFFECT[i] - self.means[k]), (gain * VARIANCE[i]) ** 0.5
            )
            counts[(k - 1) % len(counts)] += k > 0
        self.weights = self.rng.dirichlet(prior.concentration + counts)

    def tune(self): ...

    def end_warmup(self): ...


def statistics(effect, weights):
    return np.concatenate([effect, effect**2, effect > 0, weights])


def chain_statistics(chain):
    return statistics(chain.state.effect, chain.state.weights)


def with_planted_error(prior):
    """Neighbours count for a fifth less."""
    return prior._replace(coupling=0.8 * prior.coupling)


@pytest.mark.parametrize("domain", [LATTICE, mesh_in_pieces()], ids=["grid", "mesh"])
def test_it_agrees_with_its_twin_which_catches_a_planted_error(domain):
    twin = record(
        Twin(domain, PRIOR, np.random.default_rng(2)),
        lambda each: statistics(each.effect, each.weights),
        12_000,
    )
    right, wrong = (
        record(
            SparseChain(domain, evidence_of(EFFECT, VARIANCE, PRIOR), prior, new_stream(0)),
            chain_statistics,
            40_000,
        )
        for prior in (PRIOR, with_planted_error(PRIOR))
    )
    varies = twin.std(axis=0) > 0.05
    assert disagreement(right[:, varies], twin[:, varies]) < 1
    assert disagreement(wrong[:, varies], twin[:, varies]) > 1


def sign_patterns(lattice, prior):
    """Every pattern, and its prior probability."""
    signs = np.array(list(product((0, 1, -1), repeat=lattice.size)))
    first, second = signs[:, lattice.edges[:, 0]], signs[:, lattice.edges[:, 1]]
    energy = prior.sparsity * (signs != 0).sum(axis=1) + prior.coupling * (first * second == 1).sum(axis=1)
    return signs, special.softmax(energy)


@pytest.mark.parametrize("lattice", OF_EIGHT.values(), ids=OF_EIGHT)
@pytest.mark.parametrize("is_wrong", [False, True])
def test_the_joint_distribution_is_kept(lattice, is_wrong):
    """Geweke (2004): with new data drawn after each sweep, the parameters must follow their prior."""
    rng, variance = np.random.default_rng(3), VARIANCE[:8]
    # Small, overlapping sizes let the chain forget its state quickly.
    prior = MIDDLING._replace(
        centres=np.array([1.0, 1.7]), variances=np.array([0.06, 0.18]), concentration=np.array([1.0, 2])
    )
    chain = SparseChain(
        lattice,
        evidence_of(np.zeros(8), variance, prior),
        with_planted_error(prior) if is_wrong else prior,
        new_stream(1),
    )
    draws = []
    for _ in range(30_000):
        chain.evidence = evidence_of(rng.normal(chain.state.effect, np.sqrt(variance)), variance, prior)
        chain.sweep()
        signs, effect = chain.state.signs[:-1], chain.state.effect
        draws.append(
            [
                np.mean(signs == POSITIVE),
                np.mean(signs == NEGATIVE),
                np.mean(effect**2),
                chain.state.weights[0],
            ]
        )
    signs, chances = sign_patterns(lattice, prior)
    share = chances @ (signs == 1).mean(axis=1)
    square = 2 * share * np.array([1 / 3, 2 / 3]) @ (prior.centres**2 + prior.variances)
    assert (departure(draws, [share, share, square, 1 / 3]) > 1) == is_wrong


@pytest.mark.parametrize("lattice", OF_EIGHT.values(), ids=OF_EIGHT)
def test_the_fit_at_its_defaults_is_the_exact_sum_over_signs(lattice):
    rng = np.random.default_rng(4)
    effect, variance, ones = EFFECT[:8] + 0.5, VARIANCE[:8], np.ones(8)
    prior = prior_of(lattice, variance, SparseOptions())
    signs, chances = sign_patterns(lattice, prior)
    sds, weights = np.sqrt(variance[:, None] + prior.variances), rng.dirichlet(prior.concentration, 4000)
    by_sign = [np.tile(stats.norm.pdf(effect, 0, np.sqrt(variance)), (4000, 1))]
    by_sign += [weights @ stats.norm.pdf(effect[:, None], sign * prior.centres, sds).T for sign in (1, -1)]
    is_state = (signs[:, None, :] % 3 == np.arange(3)[:, None]).reshape(len(signs), -1)
    batches = []
    for logs in np.log(np.hstack(by_sign)).reshape(20, 200, -1):
        joint = chances * np.exp(logs @ is_state.T).mean(axis=0)
        batches.append([*(joint @ (signs == 1)), *(joint @ (signs == -1)), joint.sum()])
    sums = np.array(batches)
    exact = sums[:, :-1].mean(axis=0) / sums[:, -1].mean()
    own_error = (sums[:, :-1] - exact * sums[:, -1:]).std(axis=0) / sums[:, -1].mean() / np.sqrt(19)
    fit = Sparse().fit(
        Estimate(lattice, effect, variance, ones, ones, True), SparseOptions(), Sampler(draws=10_000)
    )
    error = np.sqrt(own_error**2 + exact * (1 - exact) / np.tile(fit.posterior.ess, 2))
    assert excess(np.concatenate([each.values for each in fit.maps]) - exact, error) < 1


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6))
def test_any_estimate_gives_finite_draws_of_its_own_sign(outlier, variance):
    effect, variances = np.append(outlier, EFFECT[1:]), np.append(variance, VARIANCE[1:])
    chain = SparseChain(LATTICE, evidence_of(effect, variances, PRIOR), PRIOR, new_stream(0))
    chain.sweep()
    assert np.isfinite([*chain.state.effect, *chain.state.probabilities.ravel()]).all()
    if abs(outlier) > 12 * np.sqrt(variance) + 2:
        assert np.sign(chain.state.effect[0]) == np.sign(outlier)


@pytest.fixture(scope="module", params=["grid", "mesh"])
def scene(request):
    if request.param == "grid":
        lattice = Lattice(ellipsoid((28, 28, 20)))
        truth = 1.2 * sphere(lattice, (8, 14, 10), 3.2) - 2.4 * sphere(lattice, (19, 14, 10), 2.3)
    else:
        lattice = flat_mesh(70, jitter=0.3)
        distances = np.linalg.norm(lattice.points[:, None] - [(20, 35, 0), (50, 35, 0)], axis=2)
        truth = (distances < (6.5, 4)) @ np.array([1.2, -2.4])
    data = simulate_estimate(lattice, truth, np.random.default_rng(5))
    return data, truth, Sparse().fit(data, SparseOptions(), Sampler())


def test_a_known_truth_is_recovered_with_its_sizes(scene):
    data, truth, fit = scene
    signs, posterior = np.sign(fit.posterior.mean) * (fit.activation_probability > 0.5), fit.posterior
    assert posterior.converged
    z = data.effect / np.sqrt(data.variance)
    alone = [np.sum(np.sign(z) * (np.abs(z) > limit) != np.sign(truth)) for limit in np.arange(2, 5, 0.1)]
    assert np.sum(signs != np.sign(truth)) < 0.75 * min(alone)
    for size in (1.2, -2.4):
        assert posterior.mean[truth == size].mean() == pytest.approx(size, rel=0.1)
    assert np.mean((np.abs(posterior.mean - truth) < 1.96 * np.sqrt(posterior.variance))[truth != 0]) > 0.9
    assert np.mean((posterior.mean - truth) ** 2) < 0.1 * np.mean((data.effect - truth) ** 2)
    sizes = fit.tables[0].columns
    true_size = np.abs(truth[signs != 0]).mean()
    assert np.dot(sizes["size"], sizes["weight"]) == pytest.approx(true_size, rel=0.1)


@pytest.mark.parametrize("concentration", [0.1, 10])
def test_a_tenfold_hyperprior_moves_the_map_little(scene, concentration):
    data, truth, fit = scene
    other = Sparse().fit(data, SparseOptions(concentration=concentration), Sampler())
    changed = (other.activation_probability > 0.5) != (fit.activation_probability > 0.5)
    assert changed.sum() < 0.05 * np.count_nonzero(truth)
