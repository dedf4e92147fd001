"""Spanning trees, the edge-weighted field and the inverse-Gaussian weights."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from bayesbold.sampler import (
    Lattice,
    edge_differences,
    fill_inverse_gaussian,
    mark_tree_edges,
    new_spanning_tree,
    new_stream,
    unit_edges,
    update_spanning_tree,
    update_weighted_field,
)
from tests.support.fields import lattice_in_pieces
from tests.support.proofs import FALSE_ALARM, departure

lattices = arrays(bool, (4, 3, 3)).filter(np.any).map(Lattice)


def edge_array(lattice, values):
    edges = unit_edges(lattice.graph)
    edges[edges > 0] = values
    return edges


def incidence(lattice):
    return np.eye(lattice.size)[lattice.edges[:, 1]] - np.eye(lattice.size)[lattice.edges[:, 0]]


def tree_edges(lattice, tree):
    marks = unit_edges(lattice.graph)
    mark_tree_edges(lattice.graph, tree.parents, marks)
    return np.flatnonzero(marks[unit_edges(lattice.graph) > 0])


@given(lattices, st.integers(0, 99))
def test_a_tree_spans_every_component_whatever_the_weights(lattice, seed):
    stream = new_stream(seed)
    weights = edge_array(lattice, 10 ** np.random.default_rng(seed).uniform(-30, 0, len(lattice.edges)))
    tree = new_spanning_tree(stream, lattice)
    update_spanning_tree(stream, lattice.graph, weights, 1e-3, tree)
    chosen = incidence(lattice)[tree_edges(lattice, tree)]
    assert len(chosen) == lattice.rank == np.linalg.matrix_rank(chosen.T @ chosen)


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_trees_come_in_proportion_to_their_weight(floor):
    lattice, stream = Lattice(np.ones((3, 1, 2), bool)), new_stream(0)
    values = np.array([0.3, 2.0, 1.0, 0.5, 3.0, 0.4, 1.5])
    trees = [
        edges
        for edges in itertools.combinations(range(7), 5)
        if np.linalg.matrix_rank(incidence(lattice)[list(edges)]) == 5
    ]
    chances = np.array([values[list(edges)].prod() for edges in trees])
    tree, weights, seen = new_spanning_tree(stream, lattice), edge_array(lattice, values), Counter()
    for _ in range(4000):
        # Refusals repeat a tree, so the draws are thinned.
        for _ in range(10):
            update_spanning_tree(stream, lattice.graph, weights, floor, tree)
        seen[tuple(tree_edges(lattice, tree))] += 1
    assert (
        stats.chisquare([seen[edges] for edges in trees], 4000 * chances / chances.sum()).pvalue > FALSE_ALARM
    )


@given(lattices)
def test_edge_differences(lattice):
    field = lattice.new_field(np.arange(lattice.size) ** 2)
    found = np.zeros_like(unit_edges(lattice.graph))
    edge_differences(lattice.graph, field, found)
    np.testing.assert_array_equal(found, edge_array(lattice, incidence(lattice) @ field[:-1]))


@pytest.mark.parametrize("relaxation", [0.0, -0.7])
def test_the_weighted_field_matches_its_closed_form(relaxation):
    lattice, rng, stream = lattice_in_pieces(), np.random.default_rng(0), new_stream(0)
    values, differences = rng.exponential(size=len(lattice.edges)), incidence(lattice)
    data_mean, data_precision = rng.uniform(0.5, 3, (2, lattice.size)).astype(np.float32)
    covariance = np.linalg.inv(np.diag(data_precision) + 2 * differences.T * values @ differences)
    mean = covariance @ (data_precision * data_mean)
    field, weights, stored = lattice.new_field(mean), edge_array(lattice, values), []
    for _ in range(10_000):
        update_weighted_field(
            stream, lattice.graph, field, weights, 2.0, data_mean, data_precision, relaxation
        )
        stored.append(np.append(field[:-1], np.outer(field[:-1] - mean, field[:-1] - mean)))
    assert departure(stored, np.append(mean, covariance)) < 1


@pytest.mark.parametrize("inverse_mean", [0.0, 1e-20, 1e-3, 1.0, 1e4])
def test_inverse_gaussian_distribution(inverse_mean):
    draws = np.full(50_001, inverse_mean, np.float32)
    fill_inverse_gaussian(new_stream(0), draws, draws)
    expected = stats.invgauss(1 / inverse_mean) if inverse_mean > 1e-10 else stats.levy
    assert stats.kstest(draws.astype(float), expected.cdf).pvalue > FALSE_ALARM


def test_a_root_fenced_by_weak_edges_is_kept_and_need_not_be_found():
    """With no floor, a walk that had to reach this root would never end."""
    lattice, stream = Lattice(np.ones((4, 4, 4), bool)), new_stream(0)
    tree = new_spanning_tree(stream, lattice)
    (root,) = np.flatnonzero(tree.parents[:-1] == lattice.size)
    weights = edge_array(lattice, np.where((lattice.edges == root).any(axis=1), 1e-20, 1))
    assert update_spanning_tree(stream, lattice.graph, weights, 0.0, tree)
    assert np.flatnonzero(tree.parents[:-1] == lattice.size).tolist() == [root]
    assert (tree.parents == root).sum() == 1


def test_an_edge_is_in_the_tree_with_its_weight_times_its_resistance():
    """Weights this uneven send walks through a voxel more often than it has exits drawn ahead."""
    lattice, stream = lattice_in_pieces(), new_stream(0)
    values, differences = (
        10 ** np.random.default_rng(0).uniform(-2, 0, len(lattice.edges)),
        incidence(lattice),
    )
    chances = (
        values
        * (differences @ np.linalg.pinv(differences.T * values @ differences) @ differences.T).diagonal()
    )
    tree, weights, counts = (
        new_spanning_tree(stream, lattice),
        edge_array(lattice, values),
        np.zeros(len(values), int),
    )
    for _ in range(10_000):
        update_spanning_tree(stream, lattice.graph, weights, 0.0, tree)
        counts[tree_edges(lattice, tree)] += 1
    tests = [
        stats.binomtest(count, 10_000, min(chance, 1)) for count, chance in zip(counts, chances, strict=True)
    ]
    assert min(test.pvalue for test in tests) > FALSE_ALARM / len(tests)
