import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from bayesbold.plugin import DataError
from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_adaptive import adaptive
from bayesbold_adaptive.geman import fill_poisson
from bayesbold_adaptive.models import Adaptive, Geman, Laplace
from bayesbold_adaptive.options import AdaptiveOptions
from tests.support.fields import ellipsoid, lattice_in_pieces, simulate_estimate, sphere
from tests.support.proofs import FALSE_ALARM, excess

each_model = pytest.mark.parametrize("model", [Adaptive(), Laplace(), Geman()], ids=lambda model: model.name)
BRAIN = Lattice(ellipsoid((16, 16, 12)))
INSIDE = sphere(BRAIN, (8, 8, 6), 4)


def sphere_estimate(height):
    return simulate_estimate(BRAIN, height * INSIDE, np.random.default_rng(0))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@each_model
def test_recovers_a_sphere_better_than_the_gauss_prior(model):
    data = sphere_estimate(1.5)
    posterior = model.fit(data, model.options(), Sampler()).posterior
    gauss = Adaptive().fit(data, AdaptiveOptions(fixed_weights=True), Sampler()).posterior
    assert posterior.converged
    assert rms(posterior.mean - 1.5 * INSIDE) < 0.9 * rms(gauss.mean - 1.5 * INSIDE)
    assert np.mean(abs(posterior.mean - 1.5 * INSIDE) < 1.96 * np.sqrt(posterior.variance)) > 0.9


@pytest.mark.parametrize("height", [3.0, 3000.0])
def test_edge_weights_mark_the_border_and_no_height_traps_the_walk(height):
    """At the larger height, a walk with no floor would take about 10⁹ steps to leave the sphere."""
    fit = Adaptive().fit(sphere_estimate(height), AdaptiveOptions(), Sampler())
    is_border = (BRAIN.laplacian() @ INSIDE) != 0
    (weakest,) = fit.maps
    assert weakest.values[is_border].max() < 0.1 < weakest.values[~is_border].min()
    assert fit.posterior.converged
    assert rms(fit.posterior.mean - height * INSIDE) < 0.15
    assert fit.details["TreeAcceptance"] > 0.5
    assert not fit.warnings


@pytest.mark.parametrize(("warmup", "is_mended"), [(20, False), (200, True)])
def test_too_high_a_floor_is_lowered_in_the_warmup_or_reported(monkeypatch, warmup, is_mended):
    monkeypatch.setattr(adaptive, "FIRST_FLOOR", 1.0)
    fit = Adaptive().fit(sphere_estimate(3.0), AdaptiveOptions(), Sampler(warmup=warmup, draws=40))
    assert any("spanning tree" in warning for warning in fit.warnings) != is_mended


@each_model
@pytest.mark.parametrize("known", [False, True])
def test_a_lone_voxel_keeps_its_estimate(model, known):
    lattice = lattice_in_pieces()
    data = simulate_estimate(lattice, 2.0, np.random.default_rng(1), known=known)
    fit, lone = model.fit(data, model.options(), Sampler(draws=400)), lattice.graph.degree == 0
    assert excess((fit.posterior.mean - data.effect)[lone], fit.posterior.monte_carlo_error[lone]) < 1
    assert fit.details["LoneVoxels"] == 1


@each_model
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (1, 1, 3)])
def test_tiny_masks(model, shape):
    data = simulate_estimate(Lattice(np.ones(shape, bool)), 2.0, np.random.default_rng(2))
    fit = model.fit(data, model.options(slicewise=True), Sampler())
    assert fit.posterior.converged
    assert abs(fit.posterior.mean - 2).max() < 1.2
    assert fit.details["LoneVoxels"] == (shape[2] if shape[0] == 1 else 0)
    assert all(np.isfinite(each.values).all() for each in fit.maps)


@each_model
def test_threads_do_not_change_the_result(model):
    one, two = (
        model.fit(sphere_estimate(1.0), model.options(), Sampler(warmup=30, draws=16, threads=threads))
        for threads in (1, 2)
    )
    np.testing.assert_array_equal(one.posterior.mean, two.posterior.mean)


def test_a_voxel_without_noise_is_refused():
    data = dataclasses.replace(sphere_estimate(1.0), residual_squares=1.0 * ~INSIDE)
    with pytest.raises(DataError, match="no noise"):
        Geman().fit(data, Geman.options(), Sampler())


@pytest.mark.parametrize("model", [Adaptive(), Laplace()], ids=lambda model: model.name)
def test_a_tenfold_hyperprior_moves_the_map_little(model):
    lattice = Lattice(ellipsoid((20, 20, 14)))
    blob = ndimage.gaussian_filter(lattice.to_volume(3.0 * sphere(lattice, (10, 10, 7), 5)), 1)
    data = simulate_estimate(lattice, lattice.from_volume(blob), np.random.default_rng(5))
    tenfold = model.options(noise_rate=0.01, precision_rate=0.1)
    before, after = (model.fit(data, each, Sampler()).posterior for each in (model.options(), tenfold))
    assert rms((after.mean - before.mean) / np.sqrt(before.variance)) < 0.1


@given(st.floats(1e-6, 10), st.floats(0, 1))
def test_poisson_counts(largest, share):
    counts = np.empty(4000, np.float32)
    fill_poisson(new_stream(0), np.full(counts.size, share * largest, np.float32), largest, counts)
    levels = np.arange(40)
    gap = abs((counts[:, None] <= levels).mean(axis=0) - stats.poisson.cdf(levels, share * largest)).max()
    assert gap < stats.kstwobign.isf(FALSE_ALARM) / np.sqrt(counts.size)
