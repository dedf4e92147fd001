import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from polyagamma import polyagamma_cdf
from scipy import stats
from scipy.special import expit

from bayesbold.sampler import Lattice, new_stream
from bayesbold_selection.moves import fill_evidence, log_likelihood
from bayesbold_selection.noise import is_stationary
from bayesbold_selection.options import SpikeSlabOptions, priors_of
from bayesbold_selection.parcels import build_parcels, label_parcels
from bayesbold_selection.polya_gamma import draw_logit_fields, draw_polya_gamma
from tests.selection.simulate import box
from tests.support.proofs import FALSE_ALARM, departure

PRIORS = priors_of(SpikeSlabOptions())


@pytest.mark.parametrize("logit", [0.0, 0.7, -3.0, 3.2, 12.0, 2000.0])
def test_polya_gamma_draws_have_their_distribution(logit):
    stream = new_stream(0)
    draws = np.array([draw_polya_gamma(stream, logit) for _ in range(40000)])
    assert departure(draws[:, None], np.tanh(logit / 2) / (2 * logit) if logit else 0.25) < 1
    if abs(logit) < 20:
        assert stats.kstest(draws, lambda values: polyagamma_cdf(values, 1, abs(logit))).pvalue > FALSE_ALARM


def test_polya_gamma_returns_for_a_logit_that_is_not_finite():
    assert np.isnan([draw_polya_gamma(new_stream(0), each) for each in (np.nan, np.inf)]).all()


def test_the_field_given_the_indicators_matches_quadrature():
    lattice, stream = box(6, 1, 1), new_stream(1)
    parcels = build_parcels(lattice, np.zeros(6, int), SpikeSlabOptions(basis_share=0.3))
    offsets, included, field = np.zeros(16, np.float32), np.zeros(16, np.float32), np.zeros(2, np.float32)
    offsets[:6], included[:6] = np.linspace(-2, 0, 6), [1, 1, 0, 1, 0, 0]
    draws = []
    for _ in range(20000):
        draw_logit_fields(stream, parcels, PRIORS, offsets, included, np.array([0.5]), field)
        draws.append([*field, *field**2])
    grid = np.mgrid[-20:20:0.1, -20:20:0.1].reshape(2, -1).T
    logits = offsets[:6] + grid @ parcels.bases.reshape(2, -1)[:, :6]
    prior = np.exp(-(grid**2) @ [1 / (6 * PRIORS.intercept_variance), 0.5 * parcels.roughness[1]] / 2)
    density = prior * expit((2 * included[:6] - 1) * logits).prod(axis=1)
    assert departure(draws, density @ np.hstack([grid, grid**2]) / density.sum()) < 1


@given(st.floats(-100, 100), st.floats(0.01, 10), st.floats(0.25, 100), st.floats(-20, 20))
def test_the_evidence_is_the_mixture_of_two_normals(z, error, slab, logit):
    evidence = np.empty((2, 1), np.float32)
    found = fill_evidence(np.float32([error**-2]), np.float32([z**2]), slab, PRIORS, evidence)
    found += log_likelihood(evidence, np.exp(np.float32([logit])))
    parts = stats.norm.logpdf(z, 0, np.sqrt(1 + np.array([PRIORS.spike, slab]) / error**2))
    expected = np.logaddexp(parts[0], parts[1] + logit) - np.logaddexp(0, logit) + np.log(2 * np.pi) / 2
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-4)


@given(st.lists(st.floats(-1.5, 1.5).map(lambda value: round(value, 3)), min_size=1, max_size=5))
def test_stationarity_matches_the_roots(coefficients):
    radius = np.abs(np.roots([1, *np.negative(coefficients)])).max()
    assume(abs(radius - 1) > 1e-4)
    assert is_stationary(np.array(coefficients)) == (radius < 1)


@given(st.integers(0, 999), st.floats(0.3, 1), st.booleans(), st.sampled_from(["laplacian", "adjacency"]))
def test_parcels_are_connected_bounded_and_within_the_atlas(seed, density, slicewise, basis):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(1, 8, 3)) < density
    mask[0, 0, 0] = True
    lattice = Lattice(mask, slicewise=slicewise)
    options = SpikeSlabOptions(cube_voxels=27, max_parcel_voxels=30, basis=basis, basis_share=0.3)
    atlas = lattice.coordinates[:, 0] // 3 % 2 * 7
    labels = label_parcels(lattice, atlas, options)
    parcels = build_parcels(lattice, labels, options)
    for parcel, size in enumerate(parcels.sizes):
        members = labels == parcel
        own = Lattice(lattice.to_volume(members), slicewise=slicewise)
        assert (own.graph.component_count, np.ptp(atlas[members])) == (1, 0)
        assert size <= 30
        roughness = parcels.roughness[slice(*parcels.mode_starts[parcel : parcel + 2])]
        modes = parcels.bases[slice(*parcels.basis_starts[parcel : parcel + 2])].reshape(roughness.size, -1)
        modes = modes[:, parcels.slot_of_voxel[own.positions_in(lattice)] - parcels.slot_starts[parcel]]
        np.testing.assert_allclose(modes @ modes.T, np.eye(len(modes)), atol=1e-5)
        np.testing.assert_allclose(modes @ own.laplacian() @ modes.T, np.diag(roughness), atol=1e-5)
