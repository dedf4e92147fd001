import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from bayesbold.sampler import Lattice, new_stream, sum_neighbours, update_field

masks = arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=5), fill=st.nothing()).filter(np.any)


@given(masks)
def test_neighbours_share_a_face(mask):
    lattice = Lattice(mask)
    distance = np.abs(lattice.coordinates[:, None] - lattice.coordinates).sum(axis=2)
    np.testing.assert_array_equal(lattice.adjacency.toarray(), distance == 1)


@given(masks)
def test_rank_allows_for_components(mask):
    lattice = Lattice(mask)
    assert lattice.rank == mask.sum() - ndimage.label(mask)[1]
    assert lattice.rank == np.linalg.matrix_rank(lattice.laplacian().toarray())


@given(masks, st.sampled_from([2, 7]))
def test_a_colour_can_be_updated_at_once(mask, colours):
    lattice = Lattice(mask, colours=colours)
    adjacent = lattice.adjacency.toarray()
    linked = adjacent if colours == 2 else adjacent + adjacent @ adjacent
    np.fill_diagonal(linked, 0)
    starts = lattice.graph.colour_starts
    assert starts[-1] == lattice.size
    assert not any(linked[starts[c] : starts[c + 1], starts[c] : starts[c + 1]].any() for c in range(colours))


@given(masks, st.integers(0, 2))
def test_slicewise_keeps_the_order_and_cuts_between_slices(mask, axis):
    whole = Lattice(mask, slice_axis=axis)
    sliced = whole.within_slices()
    np.testing.assert_array_equal(sliced.coordinates, whole.coordinates)
    slices = whole.coordinates[:, axis]
    expected = whole.adjacency.toarray() * (slices[:, None] == slices)
    np.testing.assert_array_equal(sliced.adjacency.toarray(), expected)


@given(masks)
def test_values_keep_their_place_through_volumes_and_other_orders(mask):
    lattice = Lattice(mask)
    other = lattice.recoloured(7)
    volume = np.random.default_rng(0).normal(size=(*mask.shape, 2)) * mask[..., None]
    np.testing.assert_array_equal(lattice.to_volume(lattice.from_volume(volume)), volume)
    moved = lattice.from_volume(volume)[:, other.positions_in(lattice)]
    np.testing.assert_array_equal(moved, other.from_volume(volume))


@given(masks)
def test_kernels_agree_with_the_sparse_matrices(mask):
    lattice = Lattice(mask)
    field = lattice.new_field(np.random.default_rng(0).normal(size=lattice.size))
    sums, ones = np.empty(lattice.size, np.float32), np.ones(lattice.size, np.float32)
    sum_neighbours(field, lattice.graph.neighbours, 0, sums)
    np.testing.assert_allclose(sums, lattice.adjacency @ field[:-1], atol=1e-5)
    roughness = update_field(new_stream(0), lattice.graph, field, 2.0, ones, ones, -0.5)
    assert roughness == pytest.approx(field[:-1] @ lattice.laplacian() @ field[:-1], rel=1e-4, abs=1e-5)
    assert field[-1] == 0
