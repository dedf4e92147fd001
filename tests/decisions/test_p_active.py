"""The calibrated probabilities, the discount for noise that neighbours share, and the floor of a p-value."""

from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import bayesbold
from bayesbold.config.schema import Config
from bayesbold.contrast.data import Row
from bayesbold.decisions.p_active import sign_probabilities
from bayesbold.domain import Lattice
from bayesbold.domain.simulated_noise import null_fields
from bayesbold.evidence import real_areas
from bayesbold.evidence.evidence import Evidence
from bayesbold.evidence.neighbour_noise import neighbour_correlation
from bayesbold.evidence.real_areas import RealAreas
from bayesbold.plugin import Estimate
from bayesbold.sampler import Sampler
from bayesbold.text import p_text
from benchmarks import resampling
from benchmarks.real_data import fit_directly, real_task
from benchmarks.scoreboard.common import fit, score
from benchmarks.scoreboard.nulls import highest_probability
from tests.support import scenes
from tests.support.datasets import save
from tests.support.scenes import BRAIN, LEFT, RIGHT, STILL, add_run, codes, response


def draw_areas(rng):
    """One map's p-values from the mixture's own prior, and which of them are real."""
    expected = rng.choice(real_areas.EXPECTED_COUNTS) * (rng.random() > real_areas.NO_SIGNAL_PRIOR)
    real = rng.random(rng.poisson(expected)) ** (1 / rng.choice(real_areas.EXPONENTS))
    # The rate 1 / (1 − p / 2), by inverting its integral.
    false = 2 * (1 - 2 ** -rng.random(rng.poisson(2 * np.log(2))))
    return np.append(real, false), np.arange(len(real) + len(false)) < len(real)


def test_the_areas_probabilities_come_true_under_their_own_prior():
    rng = np.random.default_rng(0)
    maps = [draw_areas(rng) for _ in range(3000)]
    stated = np.concatenate([RealAreas(p_values).probability(p_values) for p_values, _ in maps])
    is_real = np.concatenate([is_real for _, is_real in maps])
    for low, high in ((0, 0.3), (0.3, 0.6), (0.6, 0.9), (0.9, 1.01)):
        inside = (stated >= low) & (stated < high)
        error = np.sqrt(np.sum(stated[inside] * (1 - stated[inside]))) / inside.sum()
        assert is_real[inside].mean() == pytest.approx(stated[inside].mean(), abs=4 * error)


def test_a_weak_area_is_believed_more_beside_strong_ones():
    weak = np.array([0.1])
    assert RealAreas(weak).probability(weak) < 0.3
    assert RealAreas(np.append(weak, [1e-6] * 10)).probability(weak) > 0.8
    assert RealAreas(np.zeros(0)).probability(np.ones(1)) < 0.01


def test_the_correlation_of_neighbours_is_measured_in_each_place():
    lattice = Lattice(np.ones((30, 16, 16), bool), (3.0, 3.0, 3.0))
    rng = np.random.default_rng(0)
    rough, smooth = (null_fields(lattice, np.full(3, own), 99, rng) for own in (0.2, 0.7))
    x = lattice.coordinates[:, 0]
    maps = np.where(x[:, None] < 15, rough, smooth)
    ones = np.ones(lattice.size)
    estimate = Estimate(lattice, maps[:, 0], ones, ones, ones, noise_is_known=True)
    measured = neighbour_correlation(SimpleNamespace(observed=estimate, first=lambda count: maps[:, :count]))
    assert measured[x < 11].mean() == pytest.approx(0.2, abs=0.03)
    assert measured[x > 18].mean() == pytest.approx(0.7, abs=0.03)


@given(st.integers(99, 9999), st.floats(0.5, 1))
def test_a_p_value_at_the_floor_is_given_as_a_true_limit(null_maps, share):
    floor = 1 / (null_maps + 1) / share
    relation, limit = p_text(round(floor, 6), floor).split()[1:]
    assert relation == "<"
    assert floor * 0.999 <= float(limit) <= 2 * floor
    assert p_text(2 * floor, floor).startswith("p = ")


def test_every_model_gets_the_same_probability_and_keeps_its_own(study):
    add_run(study, (2.0 * LEFT - 2.0 * RIGHT, response()))
    study.analyse(*STILL, "--model", "cwas", "spatial", "sparse")
    p_active = study.map("pactive", "sparse")
    assert p_active[LEFT | RIGHT].mean() > 0.95
    assert p_active[~(LEFT | RIGHT)].sum() < 10
    of_signs = np.maximum(study.map("positive", "sparse"), study.map("negative", "sparse"))
    np.testing.assert_allclose(of_signs[LEFT | RIGHT], p_active[LEFT | RIGHT], atol=1e-6)
    # A paper's model keeps its own, which is sure of a sign far beyond any area.
    assert study.map("ppm", "spatial")[~LEFT].sum() > 10 * study.map("ppm", "sparse")[~LEFT].sum()
    for model in ("cwas", "spatial"):
        np.testing.assert_array_equal(study.map("pactive", model)[LEFT | RIGHT], p_active[LEFT | RIGHT])
        assert float(study.table(f"contrast-left_desc-{model}_clusters.tsv")["p_active"][0]) > 0.99
    assert study.table("contrast-left_desc-sparse_clusters.tsv")["p_fwe_text"][0] == "p < 0.009"
    evidence = study.sidecar(model="sparse")["Evidence"]
    assert evidence["PValue"] == evidence["SmallestPValue"] == pytest.approx(1 / 200 / 0.8 / 0.75)


def test_blobs_of_noise_fool_the_model_but_not_the_calibrated_probability(study):
    """Ten runs, in which at most two may pass 0.95: more has a chance of 1% at the rate of 5%."""
    rng = np.random.default_rng(0)
    own_peaks = []
    calibrated_peaks = []
    for seed in range(10):
        blobs = ndimage.gaussian_filter(rng.normal(size=(*BRAIN.shape, scenes.VOLUMES)), (1.5, 1.5, 1.5, 0))
        bold = scenes.bold(seed=seed) * (1 + 0.008 * blobs / blobs.std())
        study.add(bold=bold, events=scenes.events_text({"left": scenes.BLOCKS}), affine=scenes.GRID.affine)
        task = real_task("", root=study.raw, contrasts={}, ignore=["motion"])
        result = fit(task, "sparse", task.plain_contrast())
        own_peaks.append(result.case.posterior.activation.max())
        calibrated_peaks.append(highest_probability(result))
    assert np.median(own_peaks) > 0.95
    assert np.sum(np.array(calibrated_peaks) > 0.95) <= 2
    assert np.median(calibrated_peaks) < 0.3


def test_without_an_error_rate_there_is_no_probability_and_a_note_says_why(study):
    block = scenes.stimulus([60], 110)
    add_run(study, (2.0 * LEFT, response(block)), stated={"left": block}).analyse(*STILL)
    assert not study.result("pactive", "sparse").exists()
    assert "p_active" not in study.table("contrast-left_desc-sparse_clusters.tsv")
    assert "no_calibrated_probability" in codes(study.sidecar(model="sparse"), "note")


def test_a_z_maps_probabilities_are_calibrated_unless_a_papers_rule_is_asked_for():
    """A wide, low blob of noise, as breathing leaves it, beside a true area."""
    rng = np.random.default_rng(0)
    wide = ndimage.gaussian_filter(rng.normal(size=BRAIN.shape), 1.5)
    blob = np.exp(-np.sum((scenes.POINTS - (22, 0, 6)) ** 2, axis=-1) / 2 / 6**2)
    z = BRAIN * (6 * LEFT + 3 * blob + 0.3 * wide / wide.std() + rng.normal(size=BRAIN.shape))
    image = nib.Nifti1Image(z, scenes.GRID.affine)
    (calibrated,), (own,) = (
        bayesbold.fit_maps(image, settings=rule) for rule in ({}, {"decision.rule": "ppm"})
    )
    assert calibrated.metadata["Model"]["Name"] == "sparse"
    assert own.maps["ppm"].get_fdata()[RIGHT].max() > 0.95
    for stat in ("pactive", "ppm", "positive"):
        probability = calibrated.maps[stat].get_fdata()
        assert probability[RIGHT].max() < 0.95 < np.median(probability[LEFT])


@pytest.mark.parametrize("kernel", resampling.KERNELS)
def test_interpolation_does_not_swell_an_area(study, kernel):
    inner = np.linalg.norm(scenes.POINTS / (34, 22, 18), axis=-1) < 1
    mask = save(study.folder / "mask.nii", inner, scenes.GRID.affine)
    add_run(study, (1.2 * (LEFT | RIGHT), response()))
    task = real_task("", root=study.raw, contrasts={}, ignore=["motion"], mask=mask)
    fine, sources = resampling.resampled(task, 3.75, kernel)
    truth = task.preprocessed.anatomy.lattice.from_volume(1.0 * (LEFT | RIGHT))[sources]
    contrast = fine.contrast()
    undiscounted = replace(contrast, rows=[Row(replace(contrast.estimate, redundancy=None), contrast.nulls)])
    (dice, hits, marks), (_, their_hits, their_marks) = (
        score(fit(fine, "sparse", own).decision.labels, truth) for own in (contrast, undiscounted)
    )
    assert dice > 0.8
    assert 1 - hits / marks < min(0.15, (1 - their_hits / their_marks) / 2)


@pytest.mark.parametrize(("fwhm_mm", "code"), [(4, "interpolated_input"), (8, "already_smoothed")])
def test_fine_voxels_get_a_note_and_a_kernel_a_warning(study, fwhm_mm, code):
    sd = fwhm_mm / 2.355 / 2
    bold = ndimage.gaussian_filter(scenes.bold(), (sd, sd, sd, 0))
    study.add(bold=bold, events=scenes.events_text({"left": scenes.BLOCKS}), affine=np.diag([2, 2, 2, 1.0]))
    study.analyse(*STILL, "--model", "voxelwise")
    assert code in codes(study.sidecar(), "note" if code == "interpolated_input" else "warning")


def test_any_fit_can_be_calibrated_and_other_settings_get_other_evidence(study):
    scenes.add_run(study, (2.0 * scenes.LEFT, scenes.response()))
    task = real_task("", root=study.raw, contrasts={}, ignore=["motion"])
    contrast = task.contrast()
    is_active = contrast.lattice.from_volume(scenes.LEFT)
    fit = fit_directly(task, "voxelwise", Sampler(draws=200))
    own = sign_probabilities(fit)
    positive, negative = task.evidence(contrast).calibrate(own).of_voxels
    # Alone, this model is sure of a sign in every tenth voxel of noise.
    assert np.mean(own.max(axis=0)[~is_active] > 0.95) > 0.05
    assert negative.max() < 0.5 < positive[is_active].min()

    stricter = Config(decision={"error_rate": 0.01}).inference
    assert (
        Evidence(contrast, stricter).cluster_test.smallest_p
        != task.evidence(contrast).cluster_test.smallest_p
    )
