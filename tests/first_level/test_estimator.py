"""The one estimator, against dense least squares."""

from dataclasses import replace

import numpy as np
import pytest

from bayesbold.design.family import LATENCIES, PLAIN
from bayesbold.first_level.estimator import Estimator
from bayesbold.first_level.windows import stimulus_windows
from benchmarks.real_data import real_task
from tests.support import scenes
from tests.support.datasets import Study
from tests.support.scenes import LEFT, add_run, response

VOXELS = [0, 77, 2001]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    stated = {"left": scenes.BLOCKS, "other": scenes.EVENTS}
    study = add_run(Study(tmp_path_factory.mktemp("run")), (2.0 * LEFT, response()), stated=stated)
    task = real_task("", root=study.raw, contrasts={"a": "2*left - other"}, ignore=["motion"])
    return task.plain_contrast()


def dense_fit(run, columns, weights):
    """The estimate and its t in `VOXELS`, under the run's mean noise model."""
    design = run.whitening @ np.column_stack(columns)
    coefficients, squares, *_ = np.linalg.lstsq(design, run.whitening @ run.fit.model.signal[:, VOXELS])
    weights = np.append(weights, np.zeros(design.shape[1] - len(weights)))
    unscaled = weights @ np.linalg.solve(design.T @ design, weights)
    return weights @ coefficients, weights @ coefficients / np.sqrt(unscaled * squares)


def test_the_plain_fit_is_least_squares_and_all_but_equals_the_classical_one(plain):
    (run,) = plain.origin.runs
    observed = plain.nulls.observed
    expected, _ = dense_fit(run, [run.design.matrix()], [2, -1])
    np.testing.assert_allclose(observed.effect[VOXELS], expected, atol=2e-3)
    assert np.corrcoef(observed.effect, plain.estimate.effect)[0, 1] > 0.999
    assert np.median(observed.variance / plain.estimate.variance) == pytest.approx(1, abs=0.05)


def test_a_null_map_is_the_fit_with_a_surrogates_column_added(plain, monkeypatch):
    """But for the noise's colour, which is left out here, and for one factor that gives the maps an sd of 1."""
    (row,) = plain.origin.rows
    (run,) = row.runs
    monkeypatch.setattr("bayesbold.first_level.colour.Colour.power_without", lambda *_: 1)
    null_t = Estimator().profile(row).null_t[VOXELS, :4]
    expected = [dense_fit(run, [course, run.design.matrix()], [1])[1] for course in row.surrogates[0].T[:4]]
    ratios = null_t / np.transpose(expected) / np.sqrt(run.design.degrees_of_freedom)
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=0.01)
    assert ratios.mean() == pytest.approx(1, abs=0.05)


def test_a_windows_effect_stands_beside_a_free_one_for_the_rest_of_the_run(plain):
    (row,) = plain.origin.rows
    (run,) = row.runs
    window = stimulus_windows(row)[2]
    outside = ~window * (run.design.matrix() @ row.fits[0].vector)
    expected, _ = dense_fit(run, [run.design.matrix(), outside], [2, -1])
    np.testing.assert_allclose(Estimator(window=window).profile(row).effects[VOXELS, 0], expected, atol=5e-3)


def test_the_plain_fit_is_one_candidate_of_a_wider_family(plain):
    (row,) = plain.origin.rows
    alone, among_others = (Estimator(family).profile(row) for family in (PLAIN, LATENCIES))
    np.testing.assert_allclose(alone.effects[:, 0], among_others.effects[:, LATENCIES.own], atol=1e-5)
    np.testing.assert_allclose(alone.null_t, among_others.null_t, atol=1e-4)


def test_a_familys_courses_are_each_candidates_own_convolution(plain):
    (run,) = plain.origin.runs
    hrf = replace(run.design.hrf, family="gamma")
    family = LATENCIES.with_shapes(["fading", "edges", "wide"])
    courses = family.courses(lambda own: run.responses_with(own).mixed(np.eye(2)[:1]), hrf, scenes.TIMES)
    expected = [each.response(hrf).convolve(scenes.BLOCKS, scenes.TIMES) for each in family.candidates]
    np.testing.assert_allclose(courses.T, expected, atol=1e-3)
