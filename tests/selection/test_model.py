from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats

from bayesbold.plugin import DataError, Series
from bayesbold.sampler import Lattice, Sampler
from bayesbold_selection.chain import build_problem
from bayesbold_selection.options import PAPER_SETTINGS, SpikeSlabOptions
from benchmarks.selection_errors import SCENES, false_discoveries
from tests.selection.simulate import BRIEF, blocks, box, fit, make_run, map_of, simulate, spheres


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_recovers_effects_of_either_sign_and_the_noise(rng):
    lattice = box(12, 12, 6)
    effect = np.array([1.5 * spheres(rng, lattice, 2), -1.5 * spheres(rng, lattice, 2)])
    correlation = 0.05 * lattice.coordinates[:, 0]
    series = simulate(rng, lattice, effect, blocks(300, 2), correlation)
    result = fit(series, Sampler())
    assert result.posterior.converged
    assert not result.warnings
    for name, true, mean in zip("ab", effect, result.posterior.mean, strict=True):
        assert np.mean((map_of(result, "inclusion", name) > 0.5) == (true != 0)) > 0.99
        assert mean[true != 0].mean() == pytest.approx(true[true != 0].mean(), rel=0.1)
    # A voxel's own estimate has an error of about 1/√300 = 0.058.
    assert np.sqrt(np.mean((map_of(result, "ar1") - correlation) ** 2)) < 0.045


@pytest.mark.parametrize("size", [0.0, 2.0])
def test_empty_parcels_come_out_empty_and_a_full_one_full(rng, size):
    lattice = box(18, 12, 6)
    corner = (lattice.coordinates < 6).all(axis=1)
    probability = fit(simulate(rng, lattice, size * corner)).activation_probability[0]
    assert probability[~corner].mean() < 0.02
    np.testing.assert_array_equal(probability > 0.8722, corner & (size > 0))


def test_the_papers_settings_find_strong_effects_and_carry_a_warning(rng):
    active = rng.random(100) < 0.2
    result = fit(simulate(rng, box(10, 10, 1), 4.0 * active), **PAPER_SETTINGS)
    np.testing.assert_array_equal(result.activation_probability[0] > 0.8722, active)
    assert "cannot be told apart" in result.warnings[0]


@pytest.mark.parametrize("scene", [name for name in SCENES if name != "pure noise"])
def test_the_false_discovery_rate_holds_in_each_scene(scene):
    share, found, false, _ = false_discoveries(scene, 0)
    assert found > 0.7
    assert (
        not false or stats.binomtest(false, round(false / share), 0.05, alternative="greater").pvalue > 0.01
    )


def test_runs_pool_and_contrasts_have_their_own_probability(rng):
    lattice, design = box(6, 6, 3), blocks(150, 2)
    a, b = 2.0 * (lattice.coordinates[:, 0] < 4), 2.0 * (lattice.coordinates[:, 0] < 2)
    first = design[:, :1] * b + 0.1 * rng.standard_normal((150, lattice.size))
    second = design @ [a, b] + 0.1 * rng.standard_normal((150, lattice.size))
    runs = (
        make_run(first, design[:, :1], ("b",), [[np.nan], [1]], order=0),
        make_run(second, design, ("a", "b"), [[1, -1], [0, 1]], order=2),
    )
    series = Series(lattice, runs, ("difference", "b"))
    result = fit(series)
    np.testing.assert_allclose(result.posterior.mean, [a - b, b], atol=0.1)
    np.testing.assert_array_equal(result.activation_probability > 0.5, [a != b, b != 0])
    np.testing.assert_array_equal(result.activation_probability[1], map_of(result, "inclusion", "b"))
    np.testing.assert_array_equal(map_of(result, "ar2").any(axis=1), [False, True])
    alone = fit(replace(series, runs=runs[1:]))
    assert result.posterior.variance[1].mean() < 0.7 * alone.posterior.variance[1].mean()
    beyond = fit(series, replace(BRIEF, threshold=2.0))
    np.testing.assert_allclose(beyond.activation_probability, beyond.posterior.above + beyond.posterior.below)


def test_a_difference_of_doubtful_sign_is_warned_of(rng):
    lattice, design = box(6, 6, 3), blocks(60, 2)
    signal = design @ np.full((2, lattice.size), 30.0) + rng.normal(0, 10, (60, lattice.size))
    result = fit(Series(lattice, (make_run(signal, design, ("a", "b"), [[1, -1]]),), ("difference",)))
    assert "sign is in doubt" in result.warnings[0]


def test_a_prior_map_scales_the_odds_and_yields_to_strong_data(rng):
    lattice = box(12, 6, 6)
    plausible, effect = lattice.coordinates[:, 1] % 2 == 0, 3.0 * (lattice.coordinates[:, 0] >= 6)
    series = simulate(rng, lattice, effect, prior_map=1.0 * plausible)
    probability = fit(series).activation_probability[0]
    assert probability[effect > 1].min() > 0.99
    # Two voxels with the same data and nearly the same field differ in their odds by the map's factor of 100.
    run = replace(series.runs[0], signal=np.tile(series.runs[0].signal[:, :1] / 10, lattice.size))
    probability = fit(replace(series, runs=(run,))).activation_probability[0]
    assert 50 < probability[plausible].mean() / probability[~plausible].mean() < 200


@pytest.mark.parametrize("settings", [{}, {"basis": "adjacency"}, {"slicewise": True}])
def test_tiny_huge_and_disconnected_parcels(rng, settings):
    mask = np.ones((16, 10, 8), bool)
    mask[14] = mask[15, 1:] = mask[15, 0, 1:] = False
    lattice = Lattice(mask)
    atlas = np.ones(lattice.size, int)
    atlas[[0, 500]], atlas[(lattice.coordinates[:, :2] == 5).all(axis=1)] = 2, 0
    active = (lattice.coordinates[:, 0] > 11) | (atlas == 2)
    result = fit(simulate(rng, lattice, 3.0 * active, parcels=atlas), **settings)
    assert result.details["SmallestParcel"] == 1
    assert result.details["LargestParcel"] <= 1000
    np.testing.assert_array_equal(result.activation_probability[0] > 0.8722, active)


def test_cubes_can_replace_the_atlas(rng):
    series = simulate(rng, box(12, 6, 6), np.zeros(432), parcels=np.ones(432, int))
    sizes = [build_problem(series, SpikeSlabOptions(cubes=cubes)).parcels.sizes for cubes in (False, True)]
    assert [each.tolist() for each in sizes] == [[432], [216, 216]]


def test_one_voxel_without_noise(rng):
    result = fit(simulate(rng, box(1, 1, 1), [2.0], noise=0))
    assert result.posterior.mean.item() == pytest.approx(2, abs=0.01)


def test_threads_do_not_change_the_result(rng):
    series = simulate(rng, box(8, 7, 6), rng.standard_normal((2, 336)))
    one, two = (fit(series, Sampler(warmup=25, draws=40, threads=threads)) for threads in (1, 2))
    np.testing.assert_array_equal(one.posterior.mean, two.posterior.mean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"contrasts": np.array([[1.0, 1.0]])}, "not a condition"),
        ({"contrasts": np.full((1, 2), np.nan)}, "no run can estimate"),
        ({"column_kinds": ("confound", "constant")}, "no condition"),
        ({"autoregression": np.zeros((80, 4))}, "too short"),
    ],
)
def test_refuses_what_it_cannot_fit(rng, change, message):
    series = simulate(rng, box(2, 2, 1), np.zeros(4))
    with pytest.raises(DataError, match=message):
        fit(replace(series, runs=(replace(series.runs[0], **change),)))


def test_the_slab_must_be_wider_than_the_spike():
    with pytest.raises(ValidationError, match="must exceed"):
        SpikeSlabOptions(spike_sd=0.6)
