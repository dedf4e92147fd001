"""The kernels against plain numpy, on ragged masks large enough to span several blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesbold.sampler import Lattice, new_stream
from bayesbold_presurgical.bn import BrewerNolanChain, prior_rates
from bayesbold_presurgical.common import cross_roughness, update_towards_neighbours
from bayesbold_presurgical.smooth import colour_slices
from tests.presurgical.maps import MODELS, noisy_maps

SEEDS, SIDES = st.integers(0, 10**6), st.sampled_from([3, 6, 19])


def ragged(rng, side, colours=2):
    mask = rng.random((side, side, side)) < 0.8
    mask[0, 0] = True
    whole = Lattice(mask)
    return Lattice(whole.to_volume(whole.graph.degree > 0), colours=colours)


@settings(max_examples=15)
@given(SEEDS, SIDES)
def test_cross_roughness_is_the_laplacian_form(seed, side):
    rng = np.random.default_rng(seed)
    lattice = ragged(rng, side)
    first, second = (lattice.new_field(rng.normal(3, 1, lattice.size)) for _ in range(2))
    expected = first[:-1] @ lattice.laplacian() @ second[:-1]
    assert cross_roughness(lattice.graph, first, second) == pytest.approx(expected, abs=1e-3)


@settings(max_examples=15)
@given(SEEDS, SIDES)
def test_without_noise_each_colour_moves_to_its_weighted_mean(seed, side):
    rng = np.random.default_rng(seed)
    lattice = ragged(rng, side)
    start, data, weights = rng.random((3, lattice.size), np.float32)
    field, departures, expected = lattice.new_field(start), np.empty_like(data), start.astype(float)
    update_towards_neighbours(new_stream(0), lattice.graph, field, data, weights, 0 * data, departures)
    for part in colour_slices(lattice):
        around = lattice.adjacency @ expected / lattice.graph.degree
        expected[part] = (weights * data + (1 - weights) * around)[part]
    assert np.allclose(field[:-1], expected, atol=1e-5)
    assert np.allclose(departures, lattice.laplacian() @ expected / lattice.graph.degree, atol=1e-5)


@settings(max_examples=25)
@given(SEEDS, SIDES, st.sampled_from(["bn", "rh", "samcar3"]), st.booleans())
def test_local_steps_account_for_the_whole_cost(seed, side, name, pseudo_likelihood):
    rng, model = np.random.default_rng(seed), MODELS[name]
    options = model.options() if name == "bn" else model.options(pseudo_likelihood=pseudo_likelihood)
    lattice = ragged(rng, side, model.colours(options))
    arguments = (noisy_maps(lattice, 0, model.takes.fewest, rng, sd=0.3), options, new_stream(seed))
    rates = np.ones(lattice.size, np.float32)
    chain = BrewerNolanChain(*arguments, rates) if name == "bn" else model.chain_type(*arguments)
    scales, saved = chain.begin_scales(), 0.0
    before = chain.prior.cost_of(scales)

    for part in colour_slices(lattice):
        values = scales.values[part] * rng.uniform(0.5, 2, part.stop - part.start).astype(np.float32)
        left = np.zeros_like(values)
        chain.prior.try_colour(scales, part, (values, 0.5 * scales.correlations[part]), left)
        saved += left[left > 0].sum(dtype=float)

    assert saved > 0
    assert saved == pytest.approx(before - chain.prior.cost_of(scales), rel=1e-3)


def test_the_rates_of_bn_follow_the_printed_formula():
    rng = np.random.default_rng(0)
    lattice = ragged(rng, 4)
    pilot, joined = rng.normal(size=lattice.size), lattice.adjacency.toarray() > 0
    expected = np.array(
        [row.sum() * np.var(own - pilot[row]) / 2 for own, row in zip(pilot, joined, strict=True)]
    )
    several = joined.sum(axis=1) > 1
    assert np.allclose(prior_rates(lattice, pilot)[several], expected[several], rtol=1e-5)
