import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from bayesbold.domain import Lattice, Mesh
from bayesbold.domain.clusters import find_clusters
from bayesbold.domain.diffusion import Diffusion
from bayesbold.domain.simulated_noise import noise_like
from bayesbold.sampler import Smoother, sum_neighbours
from tests.support.meshes import flat_mesh, sheet


@given(st.integers(0, 10_000))
def test_clusters_are_those_of_ndimage(seed):
    rng = np.random.default_rng(seed)
    lattice = Lattice(np.append(True, rng.random(119) < 0.8).reshape(6, 5, 4))
    maps = rng.normal(size=(lattice.size, 3))
    found, expected = np.zeros((2, *maps.shape))
    clusters = find_clusters(lattice, maps, 0.6)
    found[clusters.voxels, clusters.maps] = clusters.masses
    for column, sign in np.ndindex(3, 2):
        excess = lattice.to_volume((1 - 2 * sign) * maps[:, column] - 0.6)
        labels = ndimage.label(excess > 0)[0]
        masses = np.bincount(labels.ravel(), excess.ravel())
        expected[:, column] += lattice.from_volume(masses[labels] * (labels > 0))
    np.testing.assert_allclose(found, expected)


def test_diffusion_has_the_width_that_is_asked_for_along_every_axis():
    lattice = Lattice(np.ones((17, 15, 11), bool), (1.5, 2.0, 3.0))
    offsets = (lattice.coordinates - (8, 7, 5)) * lattice.voxel_size
    spike = 1.0 * (offsets == 0).all(axis=1, keepdims=True)
    for fwhm, spread in zip((0, 4, 6), Diffusion(lattice, (0, 4, 6)).scales(spike), strict=True):
        assert np.sqrt(8 * np.log(2) * spread[:, 0] @ offsets**2) == pytest.approx([fwhm] * 3, abs=0.01)


def test_diffusion_on_a_mesh_has_that_width_too():
    mesh = flat_mesh(31, spacing_mm=1.5, jitter=0.1)
    centre = np.linalg.norm(mesh.points - mesh.points.mean(axis=0), axis=1).argmin()
    squares = (mesh.points[:, :2] - mesh.points[centre, :2]) ** 2
    # Diffusing a function gives its mean under the kernel, so the squared distance becomes the kernel's variance.
    for fwhm, variances in zip((4, 6), Diffusion(mesh, (4, 6)).scales(squares), strict=True):
        assert np.sqrt(8 * np.log(2) * variances[centre]) == pytest.approx([fwhm] * 2, rel=0.05)


@given(st.integers(0, 10_000))
def test_a_meshs_neighbours_are_its_triangles_and_never_share_a_colour(seed):
    points, triangles = sheet(7, jitter=0.4, seed=seed)
    mask = np.append(True, np.random.default_rng(seed).random(48) < 0.8)
    mesh = Mesh(points, triangles, mask)
    sides = {frozenset(pair) for a, b, c in triangles.tolist() for pair in ((a, b), (b, c), (c, a))}
    within = [sorted(side) for side in sides if mask[list(side)].all()]
    assert sorted(map(sorted, mesh.vertices[mesh.edges].tolist())) == sorted(within)
    assert np.array_equal(mesh.to_volume(mesh.from_volume(points)), points * mask[:, None])
    colours = np.searchsorted(mesh.graph.colour_starts, mesh.edges, side="right")
    assert (colours[:, 0] != colours[:, 1]).all()
    field = mesh.new_field(np.random.default_rng(seed).normal(size=mesh.size))
    sums = np.empty(mesh.size, np.float32)
    sum_neighbours(field, mesh.graph.neighbours, 0, sums)
    np.testing.assert_allclose(sums, mesh.adjacency @ field[:-1], atol=1e-5)


def test_clusters_on_a_mesh_follow_its_edges_and_weigh_by_area():
    mesh = flat_mesh(15)
    x = mesh.points[:, 0]
    stripes = 1.0 * (x < 2.5) + 2.0 * (x > 10.5)
    clusters = find_clusters(mesh, stripes[:, None], 0.5)
    vertices_per_mm2 = 15**2 / 14**2
    areas = [2.5 * 14, 3.5 * 14]
    assert sorted(set(clusters.masses)) == pytest.approx(
        vertices_per_mm2 * np.multiply([0.5, 1.5], areas), rel=0.02
    )


def test_heat_does_not_cross_a_fold():
    points, triangles = sheet(30)
    is_upper = points[:, 0] >= 15
    points[is_upper] = np.column_stack(
        [29 - points[is_upper, 0], points[is_upper, 1], np.ones(is_upper.sum())]
    )
    mesh = Mesh(points, triangles)
    on_lower_bank = (mesh.points[:, 0] < 4) & (mesh.points[:, 2] == 0)
    (smoothed,) = Diffusion(mesh, [8]).scales(1.0 * on_lower_bank[:, None])
    assert smoothed[(mesh.points[:, 0] < 4) & (mesh.points[:, 2] == 1)].max() < 1e-6
    assert smoothed[(mesh.points[:, 0] == 6) & (mesh.points[:, 2] == 0)].min() > 0.1


@pytest.mark.parametrize("fwhm", [0, 2, 4])
def test_noise_on_a_mesh_is_simulated_as_smooth_as_a_maps_own(fwhm):
    mesh = flat_mesh(60, jitter=0.2)
    (noise,) = Diffusion(mesh, [fwhm]).scales(np.random.default_rng(0).standard_normal((mesh.size, 1)))
    z = noise[:, 0] / noise.std()
    nulls = noise_like(mesh, z, 50, seed=0).maps
    first, second = mesh.edges.T
    assert np.mean(nulls[first] * nulls[second]) / nulls.var() == pytest.approx(
        np.mean(z[first] * z[second]), abs=0.08
    )
    assert 0.95 < nulls.std() < 1.25


def test_the_smoother_on_a_mesh_is_the_sparse_solve():
    mesh = flat_mesh(12, jitter=0.4)
    rng = np.random.default_rng(0)
    weights = rng.gamma(2, size=mesh.size)
    maps = rng.normal(size=(mesh.size, 5))
    exact = spsolve((sparse.diags_array(weights) + 3 * mesh.laplacian()).tocsc(), weights[:, None] * maps)
    found = Smoother(mesh, weights, np.full(len(mesh.edges), 3.0))(maps)
    assert np.abs(found - exact).max() < 0.01 * np.abs(exact).max()
