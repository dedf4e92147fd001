"""The models as the application meets them: known truth, odd masks, bad input and warnings."""

import numpy as np
import pytest

from bayesbold.plugin import DataError, ZMaps
from bayesbold.sampler import Lattice, Sampler
from tests.presurgical.maps import MODELS, PRINTED, fit, noisy_maps, own_map
from tests.support.fields import ellipsoid, lattice_in_pieces, sphere

BRAIN = Lattice(ellipsoid((16, 16, 12)))
ACTIVE = sphere(BRAIN, (8, 8, 6), 3.5)
SHORT = Sampler(chains=2, warmup=300, draws=200)
BRIEF = Sampler(chains=2, warmup=50, draws=64)
every_model = pytest.mark.parametrize("name", MODELS)


def maps_for(name, lattice, truth, seed=0):
    return noisy_maps(lattice, truth, MODELS[name].takes.fewest, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def car_fields():
    """Three independent CAR fields of variance 1."""
    values, vectors = np.linalg.eigh(BRAIN.laplacian().toarray())
    return np.random.default_rng(1).normal(size=(3, BRAIN.rank)) / np.sqrt(values[1:]) @ vectors[:, 1:].T


def assert_recovered(posterior, truth, scalars):
    assert posterior.converged
    for name, value in scalars.items():
        assert abs(posterior.scalars[name].mean - value) < 4 * posterior.scalars[name].sd
    covered = np.abs(posterior.mean - truth) < 1.96 * np.sqrt(posterior.variance)
    # Neighbours' errors are correlated, which about doubles the binomial sd.
    assert covered.mean() == pytest.approx(0.95, abs=8 * np.sqrt(0.95 * 0.05 / BRAIN.size))


def test_mixed_recovers_a_draw_from_its_prior(car_fields):
    truth = 1 + 2 * car_fields[0]
    posterior = fit("mixed", noisy_maps(BRAIN, truth, 3, np.random.default_rng(2)), Sampler()).posterior
    assert_recovered(posterior, truth, {"log_field_variance": np.log(4), "log_noise_variance": 0})


def test_mcar_recovers_a_draw_from_its_prior(car_fields):
    truth = np.linalg.cholesky([[4, 3.6], [3.6, 9]]) @ car_fields[:2]
    found = fit("mcar", noisy_maps(BRAIN, truth, 2, np.random.default_rng(3)), Sampler(), **PRINTED["mcar"])
    scalars = {"log_field_variance_2": np.log(9), "correlation_1_2": 0.6, "log_noise_variance": 0}
    assert_recovered(found.posterior, truth, scalars)
    assert np.all(own_map(found, "correlation") == found.posterior.scalars["correlation_1_2"].mean)


def test_svc_recovers_a_draw_from_its_prior(car_fields):
    rng = np.random.default_rng(4)
    slope, coarse = 0.5 + 0.7 * car_fields[2], rng.normal(0, 2, BRAIN.size)
    truth = 0.3 + slope * coarse
    found = fit("svc", ZMaps(BRAIN, np.float32([rng.normal(truth), coarse])), Sampler(), **PRINTED["svc"])
    scalars = {"log_field_variance": np.log(0.49), "log_noise_variance": 0, "intercept": 0.3}
    assert_recovered(found.posterior, truth, scalars)
    assert np.std(own_map(found, "slope") - slope) < np.std(slope)


@pytest.mark.parametrize("name", ["cwas", "bn", "rh", "samcar1", "samcar2", "samcar3"])
def test_the_adaptive_models_find_a_sphere(name):
    found = fit(name, maps_for(name, BRAIN, 5.0 * ACTIVE), SHORT)
    assert np.mean((found.posterior.mean - 5.0 * ACTIVE) ** 2) < 0.6
    assert np.median(found.posterior.mean[..., ACTIVE]) == pytest.approx(5, abs=1)
    assert not found.warnings


def test_samcar2_keeps_a_small_strong_area_that_its_printed_form_takes_for_noise():
    is_active = sphere(BRAIN, BRAIN.coordinates.mean(axis=0).round(), 1.5)
    data = noisy_maps(BRAIN, 10.0 * is_active, 2, np.random.default_rng(8))
    ours, printed = (fit("samcar2", data, SHORT, **each).posterior for each in ({}, PRINTED["samcar2"]))
    assert ours.mean[:, is_active].min() > 5 > np.median(printed.mean[:, is_active])


def test_cwas_leaves_the_share_of_noise_that_table_4_2_reports():
    data = noisy_maps(BRAIN, 0, 1, np.random.default_rng(5), sd=2)
    share = np.mean(fit("cwas", data, SHORT).posterior.mean ** 2) / np.mean(data.values**2)
    assert share == pytest.approx(0.38, abs=0.03)


@pytest.mark.parametrize(("name", "stat"), [("cwas", "weight"), ("bn", "logscale"), ("rh", "logscale")])
def test_smoothing_weakens_at_an_edge(name, stat):
    values = own_map(fit(name, maps_for(name, BRAIN, 8.0 * ACTIVE), SHORT), stat)
    edge = BRAIN.laplacian() @ ACTIVE != 0
    assert np.median(values[edge]) > np.quantile(values[~edge], 0.7)


@pytest.mark.parametrize("name", ["cwas", "rh"])
def test_the_noise_map_finds_the_noisy_half(name):
    noisy = BRAIN.coordinates[:, 0] >= 8
    data = noisy_maps(BRAIN, 0, 1, np.random.default_rng(6), sd=np.where(noisy, 3, 1))
    variances = own_map(fit(name, data, SHORT, **PRINTED.get(name, {})), "noisevariance")
    assert 4.5 < np.median(variances[noisy]) / np.median(variances[~noisy]) < 18


@pytest.mark.parametrize("name", ["samcar1", "samcar2", "samcar3"])
def test_the_correlation_map_tells_related_maps_from_unrelated(name, car_fields):
    def correlation(truth):
        data = noisy_maps(BRAIN, 6 * truth, 2, np.random.default_rng(7))
        return own_map(fit(name, data, SHORT), "correlation").mean()

    related, unrelated = correlation(car_fields[[0, 0]]), correlation(car_fields[:2])
    # samcar1 learns each voxel's covariance from one observation, so its prior keeps it far from 1.
    assert related > {"samcar1": 0.3, "samcar2": 0.7, "samcar3": 0.9}[name]
    assert abs(unrelated) < 0.1


def test_samcar3_says_that_it_cannot_describe_opposite_maps(car_fields):
    data = noisy_maps(BRAIN, 6 * car_fields[0] * [[1], [-1]], 2, np.random.default_rng(7))
    assert "only a positive correlation" in fit("samcar3", data, BRIEF).warnings[-1]


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("mcar", "samcar1")])
def test_a_tenfold_prior_moves_the_map_little(name):
    """With their defaults, mcar and samcar1 have no inverse-gamma prior."""
    data = maps_for(name, BRAIN, 5.0 * ACTIVE)
    usual, other = (fit(name, data, SHORT, variance_rate=rate).posterior for rate in (1, 10))
    assert np.sqrt(np.mean((usual.mean - other.mean) ** 2 / usual.variance)) < 0.3


def test_the_spatial_prior_on_the_weights_evens_them_out():
    data = maps_for("cwas", BRAIN, 0)
    free, tied = (own_map(fit("cwas", data, SHORT, weight_sd=sd), "weight") for sd in (None, 0.1))
    assert tied @ BRAIN.laplacian() @ tied < 0.2 * free @ BRAIN.laplacian() @ free


def test_samcar1_as_printed_takes_noise_for_signal_and_says_so():
    data = maps_for("samcar1", BRAIN, 0)
    printed, fixed = fit("samcar1", data, SHORT, **PRINTED["samcar1"]), fit("samcar1", data, SHORT)
    assert np.mean(np.abs(printed.posterior.z) > 1.96) > 0.25
    assert "collapsed" in printed.warnings[0]
    assert "models.samcar1.noise_variance=1" in printed.warnings[0]
    assert np.mean(np.abs(fixed.posterior.z) > 1.96) < 0.05
    assert not fixed.warnings


def test_rh_as_printed_flattens_a_sphere_and_says_so():
    data = maps_for("rh", BRAIN, 8.0 * sphere(BRAIN, (8, 8, 6), 1))
    printed, exact = (
        fit("rh", data, Sampler(1, 1000, 100), **each)
        for each in ({"pseudo_likelihood": True, **PRINTED["rh"]}, {})
    )
    assert printed.posterior.mean.max() < 2 < 6 < exact.posterior.mean.max()
    assert any("pseudo-likelihood" in warning for warning in printed.warnings)
    assert not exact.warnings


def test_an_intercept_makes_svc_certain_where_it_has_no_coarse_z_and_it_says_so():
    data = maps_for("svc", BRAIN, 0)
    data.values[0] += 0.5
    printed, without = fit("svc", data, SHORT, **PRINTED["svc"]), fit("svc", data, SHORT)
    assert np.abs(printed.posterior.z[np.abs(data.values[1]) < 0.05]).min() > 10
    assert "models.svc.intercept=false" in printed.warnings[0]
    assert np.abs(without.posterior.z).max() < 4
    assert not without.warnings


def test_a_flattened_peak_is_reported():
    truth = 7.0 * sphere(BRAIN, (8, 8, 6), 0)
    assert "flattened" in fit("mixed", maps_for("mixed", BRAIN, truth + truth / 3), SHORT).warnings[0]


def test_a_thresholded_map_is_reported():
    data = maps_for("cwas", BRAIN, 5.0 * ACTIVE)
    data.values[np.abs(data.values) < 2.3] = 0
    assert any("exactly 0" in warning for warning in fit("cwas", data, BRIEF).warnings)


@every_model
def test_lone_voxels_keep_their_z_in_a_mask_in_pieces(name):
    lattice = lattice_in_pieces()
    data, lone = maps_for(name, lattice, 1), lattice.graph.degree == 0
    found = fit(name, data, BRIEF)
    assert np.array_equal(found.posterior.z[..., lone], MODELS[name].unsmoothed(data.values)[..., lone])
    assert found.details["LoneVoxels"] == 1
    assert all(each.values.shape == (lattice.size,) and np.isfinite(each.values).all() for each in found.maps)


@every_model
def test_one_seed_gives_one_map_on_any_number_of_threads(name):
    data = maps_for(name, Lattice(np.ones((12, 9, 1), bool)), 0)
    one, two = (fit(name, data, Sampler(2, 25, 16, threads=threads)).posterior for threads in (1, 2))
    assert np.array_equal(one.mean, two.mean)


@pytest.mark.parametrize("name", ["cwas", "rh"])
def test_slicewise_keeps_a_slice_from_its_neighbours(name):
    height = BRAIN.coordinates[:, 2]
    data = maps_for(name, BRAIN, 2.0 * (height == 6))
    joined, apart = (fit(name, data, BRIEF, slicewise=each).posterior.mean for each in (False, True))
    assert apart[height == 6].mean() == pytest.approx(data.values[0, height == 6].mean(), abs=0.1)
    assert joined[height == 6].mean() < apart[height == 6].mean() - 0.2


@pytest.mark.parametrize("name", ["mcar", "samcar1"])
def test_three_maps_have_a_correlation_for_each_pair(name):
    found = fit(name, noisy_maps(BRAIN, 0, 3, np.random.default_rng(8)), BRIEF)
    assert found.posterior.mean.shape == own_map(found, "correlation").shape == (3, BRAIN.size)


@pytest.mark.parametrize(("name", "count"), [("cwas", 2), ("mcar", 1), ("samcar2", 3), ("svc", 1)])
def test_the_wrong_number_of_maps_is_refused(name, count):
    with pytest.raises(DataError, match=f"{name} takes .* given {count}"):
        fit(name, noisy_maps(BRAIN, 0, count, np.random.default_rng(9)), BRIEF)


def test_a_constant_map_is_refused():
    with pytest.raises(DataError, match="same value"):
        fit("cwas", ZMaps(BRAIN, np.zeros((1, BRAIN.size), np.float32)), BRIEF)


def test_a_mask_without_neighbours_is_refused():
    with pytest.raises(DataError, match="nothing to smooth"):
        fit("rh", maps_for("rh", Lattice(np.eye(3, dtype=bool)[..., None]), 0), BRIEF)
