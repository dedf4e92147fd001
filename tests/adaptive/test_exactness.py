"""Each sampler against a twin, and against its own joint distribution or a quadrature."""

import functools

import numpy as np
import pytest
from scipy import special

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice, Sampler
from bayesbold_adaptive import patch
from bayesbold_adaptive.adaptive import AdaptiveField, draw_weights
from bayesbold_adaptive.field import GaussField
from bayesbold_adaptive.geman import GemanField
from bayesbold_adaptive.laplace import LaplaceField
from bayesbold_adaptive.models import Geman
from bayesbold_adaptive.options import AdaptiveOptions, GemanOptions, LaplaceOptions
from tests.adaptive import twins
from tests.adaptive.chains import new_chain
from tests.adaptive.scalar_twin import ScalarTwin
from tests.support.fields import lattice_in_pieces, simulate_estimate
from tests.support.proofs import departure, disagreement, excess, record

NOISE = {"noise_shape": 4, "noise_rate": 3}
PRIORS = {**NOISE, "precision_shape": 3, "precision_rate": 1.5}
LATTICES = {"pieces": lattice_in_pieces(), "slice": Lattice(np.ones((3, 3, 1), bool))}
DRAWS = 16_000


@pytest.fixture(autouse=True)
def _large_patch(monkeypatch):
    """On a dozen voxels, the usual share would leave the patch no edge of its own."""
    monkeypatch.setattr(patch, "STRONG_SHARE", 0.25)


class NoDeterminant(AdaptiveField):
    """A planted error: the weights come from the paper's proposal (9), and are always accepted."""

    def update_weights(self, data_mean, data_precision):
        affinities = self.edges * self.nu / (self.nu + self.precision * self.rises**2)
        self.weights[:] = 0
        draw_weights(self.stream, affinities.ravel(), self.nu, self.weights.ravel())


class HighFloor(AdaptiveField):
    """Most edges are under the walk's floor, so the tree rests on its Metropolis-Hastings test."""

    def tune(self, data_precision):
        super().tune(data_precision)
        self.floor = 0.5


def stepped_estimate(lattice, **settings):
    rng = np.random.default_rng(1)
    truth = 1 + 2.0 * (lattice.coordinates[:, 0] > 0)
    return simulate_estimate(
        lattice, truth, rng, standard_error=rng.uniform(0.4, 1, lattice.size), **settings
    )


def recorded(chain, data, *, with_precision=True, with_weights=False):
    field = chain.fields[0]
    exists = field.edges > 0
    states = record(
        chain, lambda _: np.hstack([field.values[:-1], field.precision, field.weights[exists]]), DRAWS
    )
    effect, precision, weights = np.split(states, [data.lattice.size, data.lattice.size + 1], axis=1)
    return twins.statistics(
        data, effect, precision[:, 0] if with_precision else None, weights if with_weights else None
    )


@functools.cache
def by_determinants(lattice, nu):
    data, options = stepped_estimate(LATTICES[lattice], dof=6), AdaptiveOptions(nu=nu, **PRIORS)
    return data, options, twins.determinant_sampler(data, options, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("lattice", "nu", "field_type", "is_right"),
    [
        ("pieces", 1, AdaptiveField, True),
        ("pieces", 1, HighFloor, True),
        ("pieces", 1, NoDeterminant, False),
        ("slice", 0.5, AdaptiveField, True),
    ],
)
def test_adaptive_agrees_with_the_determinant_sampler(lattice, nu, field_type, is_right):
    data, options, twin = by_determinants(lattice, nu)
    ours = recorded(new_chain(field_type, data, options), data, with_weights=True)
    assert (disagreement(ours, twin) < 1) == is_right


def test_a_patch_whose_rim_is_not_pinned_is_caught(monkeypatch):
    monkeypatch.setattr(patch, "_PINNED", np.float32(1))
    data, options, twin = by_determinants("pieces", 1)
    assert disagreement(recorded(new_chain(AdaptiveField, data, options), data, with_weights=True), twin) > 1


def test_the_scalar_twin_that_is_timed_samples_the_same_model():
    data, options, twin = by_determinants("pieces", 1)
    chain = ScalarTwin(data, options, np.random.default_rng(1))
    draws = record(chain, lambda c: twins.statistics(data, c.effect, c.precision, c.weights), DRAWS // 2)
    assert disagreement(draws, twin) < 1


def test_laplace_agrees_with_its_twin():
    data, options = stepped_estimate(LATTICES["pieces"], dof=6), LaplaceOptions(**PRIORS)
    twin = twins.metropolis_sampler(
        data, options, np.random.default_rng(0), lambda step, precision: precision**0.5 * abs(step), True
    )
    assert disagreement(recorded(new_chain(LaplaceField, data, options), data), twin) < 1


def geman_penalty(options, step, variance):
    """(5), for an edge whose voxels have this mean squared standard error."""
    return -options.strength / (1 + abs(step / options.width / np.sqrt(variance)) ** options.power)


def test_geman_agrees_with_its_twin():
    data, options = stepped_estimate(LATTICES["pieces"], dof=6), GemanOptions(strength=1.5, **NOISE)
    variance = data.variance[data.lattice.edges].mean(axis=1)
    twin = twins.metropolis_sampler(
        data, options, np.random.default_rng(0), lambda step, _: geman_penalty(options, step, variance), False
    )
    assert disagreement(recorded(new_chain(GemanField, data, options), data, with_precision=False), twin) < 1


@pytest.mark.parametrize("power", [1, 2])
def test_geman_matches_quadrature_on_a_ring(power):
    lattice, options = Lattice(np.ones((2, 2, 1), bool)), GemanOptions(power=power)
    data, grid = stepped_estimate(lattice, known=True), np.linspace(-3, 7, 401)
    ring = lattice.to_volume(np.arange(4)).ravel()[[0, 1, 3, 2]]
    transfers = [
        np.exp(
            -((grid[:, None] - data.effect[i]) ** 2) / (2 * data.variance[i])
            - geman_penalty(options, grid[:, None] - grid, data.variance[[i, j]].mean())
        )
        for i, j in zip(ring, np.roll(ring, -1), strict=True)
    ]
    marginals = np.array([np.linalg.multi_dot(transfers[k:] + transfers[:k]).diagonal() for k in range(4)])
    marginals = marginals[np.argsort(ring)] / marginals[0].sum()
    mean = marginals @ grid
    squares = (grid - mean[:, None]) ** 2
    variance, fourth = (marginals * squares).sum(axis=1), (marginals * squares**2).sum(axis=1)

    posterior = Geman().fit(data, options, Sampler(draws=6000)).posterior

    assert excess(posterior.mean - mean, posterior.monte_carlo_error) < 1
    assert excess(posterior.variance - variance, np.sqrt((fourth - variance**2) / posterior.ess)) < 1


@pytest.mark.parametrize(
    ("field_type", "is_right"),
    [(AdaptiveField, True), (LaplaceField, True), (GaussField, True), (NoDeterminant, False)],
)
def test_geweke(field_type, is_right):
    """Sweeps that alternate with new data must keep the prior. The flat levels are pinned at 0."""
    lattice, rng, nu = LATTICES["pieces"], np.random.default_rng(2), 3
    unscaled, dof = rng.uniform(1, 4, lattice.size), np.full(lattice.size, 3.0)
    data = Estimate(lattice, np.zeros(lattice.size), unscaled, dof, dof)
    chain = new_chain(field_type, data, AdaptiveOptions(nu=nu, **PRIORS))
    field, (first, second) = chain.fields[0], lattice.edges.T
    field.relaxation = -0.6
    anchor = 0.3 * rng.normal(size=lattice.size)
    together = lattice.components[:, None] == lattice.components
    effect, averaging, stored = field.values[:-1], together / together.sum(axis=1), []
    for _ in range(DRAWS):
        effect -= averaging @ effect
        estimate = effect + rng.normal(size=lattice.size) / np.sqrt(chain.data_precision)
        squares = rng.chisquare(dof) / (chain.data_precision * unscaled)
        chain.likelihood = Estimate(lattice, estimate, unscaled, squares, dof).likelihood(**NOISE)
        # Pinning the levels is fair only to a sweep that follows a shift of the data, so the anchor must follow too.
        field.move_anchor(lattice.new_field(anchor + averaging @ estimate))
        chain.sweep()
        weights, steps = field.weights[field.edges > 0], effect[first] - effect[second]
        scalars = [field.precision, np.log(field.precision), field.precision * weights @ steps**2]
        noise = [chain.data_precision * unscaled, chain.data_precision * (effect - estimate) ** 2]
        stored.append(np.hstack([scalars, *noise, weights, np.log(weights)]))
    expected = [2, special.digamma(3) - np.log(1.5), lattice.rank, *np.repeat([4 / 3, 1], lattice.size)]
    if issubclass(field_type, AdaptiveField):
        expected += list(np.repeat([1, special.digamma(nu / 2) - np.log(nu / 2)], len(first)))
    assert (departure(np.array(stored)[1000:, : len(expected)], expected) < 1) == is_right
