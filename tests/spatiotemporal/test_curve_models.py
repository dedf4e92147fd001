"""What a user of the time-varying models relies on."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from bayesbold.first_level.fixed_effects import RunContrast, combine
from bayesbold.first_level.glm import RunModel, fit_run
from bayesbold.plugin import DataError
from bayesbold.sampler import Lattice, Sampler
from bayesbold_spatiotemporal import Dynamic, Nonseparable, Separable, Spatial, Voxelwise
from bayesbold_spatiotemporal.change import measure_change
from bayesbold_spatiotemporal.run import CurveOptions, Run
from tests.spatiotemporal.curve_twins import noise_precision
from tests.spatiotemporal.runs import blob, block_regressor, coverage, maps_of, simulate_run
from tests.support.fields import ellipsoid, lattice_in_pieces
from tests.support.proofs import departure, excess

LATTICE = Lattice(ellipsoid((10, 10, 8)))
each_model = pytest.mark.parametrize("model", [Dynamic(), Separable(), Nonseparable()], ids=lambda m: m.name)


def fitted(model, data, **sampler):
    return model.fit(data, model.options(), Sampler(**sampler))


def classical(data):
    """The run's estimate, and the series with the noise coefficients of that fit."""
    run = data.runs[0]
    fit = fit_run(data.lattice, RunModel(run.signal, run.designs, run.design_of_voxel), run.contrasts, 2)
    contrast = RunContrast(None, fit, 0, run.contrasts[0])
    return contrast, replace(data, runs=(replace(run, autoregression=fit.autoregression),))


@each_model
@pytest.mark.parametrize("shape", ["halves", "rises and falls", "constant"])
def test_recovers_a_known_response(model, shape):
    heights = blob(LATTICE)
    data, truth = simulate_run(LATTICE, heights, shape, np.random.default_rng(0))
    fit, is_active = fitted(model, data), heights > 1.5
    maps, weights = maps_of(fit), Run(data, CurveOptions()).weights
    assert fit.posterior.converged
    assert coverage(fit, data, truth, is_active) >= 0.9
    assert np.allclose(weights @ maps["effectseries"], fit.posterior.mean, atol=1e-4)
    assert fit.details["ChangingVoxels"] == maps["change"].sum()
    if shape == "constant":
        assert fit.details["ChangingVoxels"] == 0
    else:
        error, of_a_constant = (
            (weights @ (each - truth) ** 2)[is_active].mean()
            for each in (maps["effectseries"], weights @ truth)
        )
        assert error < of_a_constant


def test_caution_keeps_a_still_brain_from_flattening_a_few_changing_voxels():
    lattice = Lattice(ellipsoid((18, 18, 14)))
    heights = blob(lattice)
    data, truth = simulate_run(lattice, heights, "rises and falls", np.random.default_rng(0))
    cautious, bold = (
        coverage(Nonseparable().fit(data, options, Sampler(chains=1, draws=400)), data, truth, heights > 1.5)
        for options in (Nonseparable.options(), Nonseparable.options(caution=0))
    )
    assert bold < 0.9 <= cautious


def test_caution_caps_the_precision_of_a_brain_that_never_changes():
    lattice = Lattice(ellipsoid((12, 12, 10)))
    data, _ = simulate_run(lattice, 0 * blob(lattice), "halves", np.random.default_rng(0))
    usual, tenfold, none = (
        Nonseparable()
        .fit(data, Nonseparable.options(caution=each), Sampler(chains=1, draws=200))
        .posterior.scalars["log_bend_precision"]
        .mean
        for each in (10, 100, 0)
    )
    assert tenfold < usual - 1 < none - 2


def test_the_verdict_finds_the_voxels_that_change_and_no_others():
    lattice = lattice_in_pieces()
    changes = np.arange(lattice.size) % 3 == 0
    data, _ = simulate_run(lattice, 8.0 * changes, "halves", np.random.default_rng(1))
    assert np.array_equal(maps_of(fitted(Dynamic(), data))["change"], changes)


def test_a_constant_response_passes_each_level_no_more_often_than_it_says():
    lattice = Lattice(np.ones((20, 20, 15), bool))
    data, _ = simulate_run(lattice, np.full(lattice.size, 2.0), "constant", np.random.default_rng(2))
    levels = np.array([0.002, 0.01, 0.05])
    rates = (measure_change(Run(data, CurveOptions()), Sampler()).p_value[:, None] < levels).mean(axis=0)
    assert excess(np.maximum(rates - levels, 0), np.sqrt(levels / lattice.size)) < 1
    assert rates[-1] > 0.025


@each_model
@pytest.mark.parametrize("size", [1, 70])
def test_threads_change_nothing_even_with_a_lone_or_silent_voxel(model, size):
    lattice = Lattice(np.ones((size, 1, 1), bool))
    data, _ = simulate_run(
        lattice, np.ones(size), "halves", np.random.default_rng(3), frames=60, autoregression=()
    )
    data.runs[0].signal[:, 0] = 0
    one, two = (fitted(model, data, threads=threads, draws=8, warmup=25) for threads in (1, 2))
    assert one.details == two.details
    assert np.isfinite(one.details["DIC"])
    for name, values in maps_of(one).items():
        assert np.isfinite(values).all()
        assert np.array_equal(values, maps_of(two)[name])


@each_model
@pytest.mark.parametrize(
    ("frames", "column", "values", "reason"),
    [
        (20, 0, block_regressor(20, 4), "20 volumes"),
        (100, 0, np.pad(block_regressor(30), (0, 70)), "one short stretch"),
        (100, 0, np.ones(100), "mimic the response"),
        (100, 1, block_regressor(100) * np.arange(100), "mimic the response"),
        (100, 1, np.arange(100.0), "straight line"),
    ],
)
def test_refuses_a_design_that_cannot_identify_change(model, frames, column, values, reason):
    data, _ = simulate_run(
        lattice_in_pieces(), np.ones(15), "constant", np.random.default_rng(4), frames=frames
    )
    data.runs[0].designs[..., column] = values
    with pytest.raises(DataError, match=f"cannot identify.*{reason}"):
        fitted(model, data)


def test_the_deviance_of_an_estimate_is_that_of_the_whole_series():
    """With flat priors, its mean and its plug-in value have closed forms."""
    data, _ = simulate_run(LATTICE, blob(LATTICE), "constant", np.random.default_rng(5), frames=60)
    contrast, data = classical(data)
    run, squares = data.runs[0], []
    for y, x, noise in zip(run.signal.T, run.designs[run.design_of_voxel], run.autoregression.T, strict=True):
        root = np.linalg.cholesky(noise_precision(noise, 60)).T
        squares.append(np.linalg.lstsq(root @ x, root @ y)[1][0])
    half = np.array(squares) / 2
    mean = (60 * (np.log(2 * np.pi * half) - special.digamma(28)) + 60).sum()
    plug_in = (60 * np.log(2 * np.pi * half / 27) + 54).sum()

    estimate = combine(LATTICE, [contrast])
    found = [fitted(Voxelwise(), estimate, seed=seed, draws=32).details for seed in range(40)]

    draws = [[each["Deviance"]["Mean"], each["SaturatedDeviance"]["Mean"], each["DIC"]] for each in found]
    assert departure(draws, [mean, 60 * LATTICE.size, 2 * mean - plug_in]) < 1
    assert "DIC" not in fitted(Voxelwise(), combine(LATTICE, [contrast, contrast]), draws=4).details


@pytest.mark.parametrize("shape", ["constant", "rises and falls"])
def test_dic_compares_the_five_models(shape):
    lattice = Lattice(np.ones((5, 5, 4), bool))
    data, _ = simulate_run(lattice, np.full(lattice.size, 3.0), shape, np.random.default_rng(6))
    contrast, data = classical(data)
    constant = [
        fitted(model, combine(lattice, [contrast])).details["DIC"] for model in (Voxelwise(), Spatial())
    ]
    varying = [fitted(model, data).details["DIC"] for model in (Dynamic(), Separable(), Nonseparable())]
    if shape == "constant":
        assert constant[1] < constant[0] < varying[0]
        assert constant[1] < min(varying)
    else:
        assert max(varying) < min(constant)
