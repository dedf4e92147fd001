import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats

from bayesbold.config.sections import DesignConfig
from bayesbold.contrast.statistics import t_to_z, z_map
from bayesbold.demo.simulation import alternating_blocks
from bayesbold.design.matrix import build_design
from bayesbold.first_level.fixed_effects import RunContrast, combine
from bayesbold.first_level.glm import RunModel, fit_run
from bayesbold.first_level.surrogates import draw_surrogates, overlaps
from bayesbold.plugin.prewhitening import times_precision
from bayesbold.sampler import Lattice

LATTICE = Lattice(np.ones((20, 20, 20), bool))
DESIGN = build_design(alternating_blocks(240), {}, 2.0 * np.arange(120), DesignConfig(), "run")
VECTOR = DESIGN.vector({"left": 1})


def dense_precision(coefficients, volumes):
    response = signal.lfilter([1], [1, *-coefficients], np.eye(1, 3000)[0])
    return np.linalg.inv(linalg.toeplitz([response[lag:] @ response[: 3000 - lag] for lag in range(volumes)]))


def fit_noise(coefficients, seed=0, scale=1.0, effect=0.0):
    rng = np.random.default_rng(seed)
    noise = signal.lfilter([1], [1, *-np.array(coefficients)], rng.normal(size=(220, LATTICE.size)), axis=0)[
        100:
    ]
    values = (scale * noise + effect * DESIGN.matrix()[:, :1]).astype(np.float32)
    model = RunModel(values, DESIGN.matrices(np.array([0.0, 0.5])), np.arange(LATTICE.size) % 2)
    return RunContrast(DESIGN, fit_run(LATTICE, model, VECTOR[None], len(coefficients)), 0, VECTOR)


@given(st.lists(st.floats(-0.3, 0.3), max_size=3))
def test_the_lagged_form_is_the_exact_precision(coefficients):
    found = times_precision(np.eye(12), np.array(coefficients).reshape(-1, 1))
    np.testing.assert_allclose(found, dense_precision(np.array(coefficients), 12), atol=1e-8)


def test_the_fit_is_dense_generalised_least_squares():
    fit = fit_noise([0.4, 0.1]).fit
    for voxel in (0, 4001):
        design, data = fit.model.designs[voxel % 2], fit.model.signal[:, voxel]
        precision = dense_precision(fit.autoregression[:, voxel], 120)
        covariance = np.linalg.inv(design.T @ precision @ design)
        residual = data - design @ (coefficients := covariance @ design.T @ precision @ data)
        expected = [coefficients[0], covariance[0, 0], residual @ precision @ residual]
        assert [
            fit.effects[0, voxel],
            fit.unscaled_variances[0, voxel],
            fit.residual_squares[voxel],
        ] == pytest.approx(expected)


@pytest.mark.parametrize("coefficients", [[0.0], [0.5], [0.3, 0.2]])
def test_the_noise_is_found_without_bias_and_z_is_standard(coefficients):
    run = fit_noise(coefficients)
    # Uncorrected, the first coefficient would be low by about 0.08.
    assert run.fit.autoregression.mean(axis=1) == pytest.approx(coefficients, abs=0.015)
    assert z_map(combine(LATTICE, [run])).std() == pytest.approx(1, abs=4 / np.sqrt(2 * LATTICE.size))


def test_runs_are_averaged_and_a_noisy_one_counts_for_less():
    quiet, noisy = fit_noise([0.3], 1, 1.0, effect=2.0), fit_noise([0.3], 2, 3.0, effect=2.0)
    both = combine(LATTICE, [quiet, noisy])
    assert both.effect.mean() == pytest.approx(2, abs=0.05)
    assert both.effect.std() < quiet.fit.effects.std()
    assert np.std((both.effect - 2) / np.sqrt(both.variance)) == pytest.approx(
        1, abs=4 / np.sqrt(2 * LATTICE.size)
    )


def test_a_surrogate_that_is_neither_stretched_nor_shifted_is_the_regressor():
    class Still:
        def uniform(self, low, high, count):
            return np.full(count, 0.0 if low < 0 else 5.0)  # 5 s is the clock's lead

    run = fit_noise([0.3])
    own, shifted = draw_surrogates(run, 1, Still()), draw_surrogates(run, 50, np.random.default_rng(0))
    assert np.corrcoef(own[16:, 0], DESIGN.matrix()[16:, 0])[0, 1] > 0.999
    assert overlaps([run], [own]) > 0.98
    assert np.mean(overlaps([run], [shifted]) ** 2) < 0.25


def test_t_to_z_keeps_tails_and_order():
    t = np.array([-3.0, 0.0, 8.0])
    np.testing.assert_allclose(stats.norm.sf(t_to_z(t, 20)), stats.t.sf(t, 20), rtol=1e-8)
    assert (np.diff(t_to_z(np.geomspace(1, 1e4, 100), 500)) > 0).all()
