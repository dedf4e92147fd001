"""Known truths, and odd input."""

import json
from dataclasses import replace

import numpy as np
import pytest

from bayesbold.plugin import DataError, NeedsEstimate, NeedsSeries
from bayesbold.sampler import Lattice, Sampler
from bayesbold_geometry.model import PointProcess, set_up
from bayesbold_geometry.options import PointProcessOptions
from tests.geometry.patterns import PAPER, box, fit, observe, round_bell, table
from tests.spatiotemporal import runs
from tests.support.fields import lattice_in_pieces, simulate_estimate

SHORT = Sampler(chains=2, warmup=200, draws=500)


@pytest.mark.parametrize(
    ("shape", "centres"),
    [
        ((30, 24, 1), [(7.3, 6.6, 0), (21.5, 8.2, 0), (14.0, 17.4, 0)]),
        ((1, 30, 24), [(0, 7.3, 6.6), (0, 21.5, 8.2), (0, 14.0, 17.4)]),
        ((22, 18, 12), [(5.3, 5.6, 5.1), (16.5, 5.2, 6.4), (11.0, 12.4, 5.5)]),
    ],
)
def test_known_bells_are_recovered(shape, centres):
    lattice, heights = box(*shape), (4.0, -3.0, 2.5)
    truth = sum(round_bell(lattice, *bell, 12) for bell in zip(centres, heights, strict=True))
    result = fit(observe(lattice, truth, np.random.default_rng(0), sd=0.3), SHORT, expected_centres=3)
    found, counts = table(result), table(result, "count")
    assert counts["centres"][counts["probability"].argmax()] == (found["probability"] > 0.9).sum() == 3
    places = np.column_stack([found[axis] for axis in "ijk"])
    for centre, height in zip(centres, heights, strict=True):
        distances = 3 * np.linalg.norm(places - centre, axis=1)
        row = distances.argmin()
        assert distances[row] < 2 * found["radius95_mm"][row] < 4
        assert abs(found["height"][row] - height) < 4 * found["height_sd"][row] < 2
        assert found["width_mm"][row] == pytest.approx(12, rel=0.15)
    integral, dimensions = result.details["IntegratedActivation"], result.details["Dimensions"]
    assert dimensions == 3 - (1 in shape)
    assert abs(integral["Mean"] - truth.sum() * 3**dimensions) < 4 * integral["Sd"] < abs(integral["Mean"])
    maps = runs.maps_of(result)
    assert maps["centredensity"].sum() == pytest.approx(result.details["Centres"]["Mean"])
    assert (np.sign(maps["conservative"]) == np.sign(truth))[np.abs(truth) > 1].all()
    assert (result.activation_probability[np.abs(truth) > 1] > 0.95).all()
    assert (result.activation_probability[np.abs(truth) < 0.02] < 0.95).all()


@pytest.mark.parametrize("smoothness", [0.6, 0.8], ids=["as in raw data", "smoothed"])
def test_correlated_noise_gives_no_false_centre(smoothness):
    data = observe(box(40, 40, 1), 0, np.random.default_rng(1), sd=1.0, smoothness=smoothness)
    ours, independent = (fit(data, SHORT, correlated_noise=option) for option in (True, False))
    assert (table(ours)["probability"] < 0.9).all()
    assert ours.details["Centres"]["Mean"] < independent.details["Centres"]["Mean"] / 1.5
    assert any("smoothed data" in warning for warning in ours.warnings) == (smoothness > 0.7)


def test_a_rough_area_has_its_centre_and_integral_and_no_count():
    rng, lattice = np.random.default_rng(7), box(20, 20, 12)
    inside = np.abs(lattice.coordinates - [8, 11, 6]).max(axis=1) <= 2
    truth = inside * rng.gamma(2, 2.5, lattice.size)
    result = fit(observe(lattice, truth, rng), Sampler())
    areas = table(result, "areas")
    assert result.posterior.converged
    assert result.details["LocalMisfit"] > 0.6
    assert [areas[axis][0] for axis in "ijk"] == pytest.approx(
        truth @ lattice.coordinates / truth.sum(), abs=0.2
    )
    assert areas["integrated_activation"][0] == pytest.approx(27 * truth.sum(), rel=0.1)
    assert np.std((result.posterior.mean - truth)[inside]) < 0.6
    assert result.details["Centres"]["Mean"] is None
    assert not table(result, "count")["centres"].size


def test_the_papers_own_form_gives_the_bells_alone():
    lattice = box(24, 24, 1)
    truth = round_bell(lattice, (7, 8, 0), 4, 14) + round_bell(lattice, (17, 15, 0), 3, 18)
    result = fit(observe(lattice, truth, np.random.default_rng(8)), Sampler(), **PAPER)
    assert result.posterior.converged
    np.testing.assert_allclose(result.posterior.mean, runs.maps_of(result)["surface"], atol=1e-5)
    assert result.posterior.mean.min() >= 0
    assert np.abs(result.posterior.mean - truth).max() < 0.6
    assert (table(result)["probability"] > 0.9).sum() == 2


def test_a_drifting_response_is_recovered():
    rng, lattice, frames = np.random.default_rng(2), box(16, 16, 1), 160
    surface, run = round_bell(lattice, (8, 7, 0), 3, 14), runs.empty_run(lattice, frames, rng)
    run.design_of_voxel[:] = 0
    regressor = run.designs[0, :, 0]
    response = regressor * np.linspace(1.5, 0.5, frames)
    data = runs.observe(lattice, run, 0, np.outer(response, surface), 0.5, rng)
    result = fit(data, SHORT, nonstationary=True, drift=0.04, expected_centres=2)
    basis = np.linalg.qr(run.designs[0, :, 1:])[0]

    def error(curve):
        """Whatever the other regressors can mimic is lost."""
        return np.linalg.norm((curve - response) - basis @ (basis.T @ (curve - response)))

    assert error(table(result, "response")["mean"]) < 0.5 * error(regressor)
    assert np.abs(result.posterior.mean - surface).max() < 0.3
    assert runs.maps_of(result)["sdseries"].shape == (frames, lattice.size)
    assert not result.warnings


@pytest.mark.parametrize("shape", [(70, 70, 1), (20, 20, 14)])
@pytest.mark.parametrize("pooled", [False, True])
def test_the_misfit_variance_is_recovered(shape, pooled):
    rng, lattice = np.random.default_rng(3), box(*shape)
    data = observe(lattice, rng.normal(0, 0.7, lattice.size), rng, smoothness=0.0 if pooled else 0.6)
    noise = set_up(data, PointProcessOptions(pooled_variance=pooled, correlated_noise=not pooled)).noise
    assert noise.misfit == pytest.approx(0.49, abs=5 * 0.74 * np.sqrt(2 / 4000))


def test_centres_stay_where_the_prior_map_and_the_sign_allow():
    lattice = box(24, 12, 1)
    truth = sum(round_bell(lattice, (x, 6, 0), height, 8) for x, height in ((3, 4), (9, -4), (19, 4)))
    data = observe(lattice, truth, np.random.default_rng(4))
    allowed = lattice.coordinates[:, 0] < 12
    result = fit(replace(data, prior_map=allowed.astype(float)), SHORT, negative=False)
    assert not runs.maps_of(result)["centredensity"][~allowed].any()
    assert runs.maps_of(result)["surface"].min() == 0
    assert result.posterior.mean.min() >= 0
    assert not result.posterior.below.any()
    assert table(result)["i"][0] == pytest.approx(3, abs=0.5)
    with pytest.raises(DataError, match="prior map is zero"):
        fit(replace(data, prior_map=np.zeros(lattice.size)), SHORT)


@pytest.mark.parametrize("lattice", [lattice_in_pieces(), Lattice(np.ones((1, 1, 1), bool)), box(9, 1, 1)])
@pytest.mark.parametrize("expected", [1e-9, 2])
def test_odd_masks_from_a_z_map_give_finite_results_on_any_threads(lattice, expected):
    data = simulate_estimate(lattice, 0, np.random.default_rng(5), standard_error=1, known=True)
    one, two = (
        fit(data, Sampler(warmup=20, draws=40, threads=threads), expected_centres=expected)
        for threads in (1, 2)
    )
    np.testing.assert_array_equal(one.posterior.mean, two.posterior.mean)
    assert one.tables == two.tables
    json.dumps([one.details, *(each.columns for each in one.tables)], allow_nan=False)
    assert "no residuals" in one.warnings[-1]


def test_a_bell_at_the_greatest_height_is_reported_and_a_threshold_is_left_to_the_user():
    lattice = box(12, 12, 1)
    data = observe(lattice, round_bell(lattice, (6, 6, 0), 9, 12), np.random.default_rng(6))
    result = fit(data, replace(SHORT, threshold=0.5), max_height=3)
    assert any("max_height" in warning for warning in result.warnings)
    assert result.activation_probability is None
    raised = fit(data, SHORT, max_height=30)
    assert not any("max_height" in warning for warning in raised.warnings)
    assert raised.posterior.mean.max() == pytest.approx(9, rel=0.15)


def test_the_options_decide_what_it_needs():
    needs = PointProcess().needs
    assert needs(PointProcessOptions()) == NeedsEstimate(residuals=True, prior_map=True)
    assert needs(PointProcessOptions(correlated_noise=False)) == NeedsEstimate(prior_map=True)
    assert needs(PointProcessOptions(nonstationary=True)) == NeedsSeries(prior_map=True)
    with pytest.raises(ValueError, match="must not exceed"):
        PointProcessOptions(width=40, max_width=30)
