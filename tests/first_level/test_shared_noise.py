"""The shared noise's kernels against naive twins, and what taking it out does to an estimate."""

import numpy as np
import pytest
from scipy import linalg, ndimage, signal

from bayesbold.contrast.statistics import z_map
from bayesbold.domain import Lattice
from bayesbold.domain.diffusion import Diffusion, dilated
from bayesbold.first_level import shared_noise
from bayesbold.first_level.autoregression import whitening_matrix
from bayesbold.first_level.shared_noise import SharedNoise
from bayesbold.first_level.surrogates import draw_surrogates
from bayesbold.refinement import refine
from bayesbold.robust import robust_sd, standardised
from benchmarks.real_data import real_task
from tests.support import scenes
from tests.support.datasets import save
from tests.support.scenes import BRAIN, LEFT, POINTS, add_run, codes, response


def fitted(study, **settings):
    return real_task("", root=study.raw, contrasts={}, ignore=["motion"], **settings)


@pytest.mark.parametrize("seed", range(3))
def test_dilation_is_scipys_within_the_mask(seed):
    rng = np.random.default_rng(seed)
    lattice = Lattice(rng.random((7, 6, 5)) < 0.8)
    selected = rng.random((lattice.size, 11)) < 0.02
    for own, grown in zip(selected.T, dilated(lattice, selected, 2).T, strict=True):
        expected = ndimage.binary_dilation(lattice.to_volume(own), iterations=2, mask=lattice.mask)
        np.testing.assert_array_equal(grown, lattice.from_volume(expected))


@pytest.mark.parametrize("voxels", [1, 50, 51])
def test_standardising_takes_each_maps_median_and_robust_sd(voxels):
    maps = np.random.default_rng(voxels).normal(3, 2, (voxels, 4)).astype(np.float32)
    deviations = maps - np.median(maps, axis=0)
    spread = robust_sd(deviations, axis=0)
    np.testing.assert_array_equal(standardised(maps), deviations / np.where(spread > 0, spread, np.inf))


@pytest.mark.parametrize("coefficients", [[], [0.6], [0.5, -0.3, 0.2]])
def test_the_whitening_matrix_whitens_every_frame(coefficients):
    impulse = signal.lfilter([1], [1, *np.negative(coefficients)], np.eye(300)[0])
    covariance = linalg.toeplitz(np.correlate(impulse, impulse, "full")[299:319])
    whitening = whitening_matrix(np.array(coefficients), 20).toarray()
    np.testing.assert_allclose(whitening @ covariance @ whitening.T, np.eye(20), atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_surrogate_is_cleaned_as_a_naive_regression_on_its_own_quiet_voxels_does(seed):
    rng = np.random.default_rng(seed)
    lattice = Lattice(np.ones((16, 16, 8), bool), (3.0, 3.0, 3.0))
    volumes, count = 40, 8
    residuals = rng.normal(size=(volumes, lattice.size))
    residuals += rng.normal(size=(volumes, 3)) @ rng.normal(size=(3, lattice.size))
    residuals = (residuals / np.linalg.norm(residuals, axis=0)).astype(np.float32)
    surrogates = np.linalg.qr(rng.normal(size=(volumes, 4)))[0]
    scores = (residuals.T @ surrogates).astype(np.float32)
    cleaned = SharedNoise(lattice, residuals, volumes, count).clean(scores, surrogates)

    courses, strengths, _ = np.linalg.svd(residuals, full_matrices=False)
    unshared_power = np.mean(strengths[count:] ** 2) / lattice.size
    (smoothed,) = Diffusion(lattice, [shared_noise.LOUD_FWHM_MM]).scales(scores)
    for number, surrogate in enumerate(surrogates.T):
        is_loud = lattice.to_volume(np.abs(standardised(smoothed)[:, number]) > shared_noise.LOUD_Z)
        is_quiet = ~lattice.from_volume(ndimage.binary_dilation(is_loud, iterations=2))
        assert 0.3 < is_quiet.mean() < 1
        own_courses = courses[:, :count] - np.outer(surrogate, surrogate @ courses[:, :count])
        loadings = residuals.T @ own_courses
        ridge = shared_noise.RIDGE * unshared_power * is_quiet.sum() * np.eye(count)
        quiet = loadings[is_quiet]
        slopes = np.linalg.solve(quiet.T @ quiet + ridge, quiet.T @ scores[is_quiet, number])
        np.testing.assert_allclose(
            cleaned.scores[:, number], scores[:, number] - loadings @ slopes, atol=1e-4
        )


def test_a_long_runs_leading_courses_are_those_of_a_full_decomposition():
    rng = np.random.default_rng(0)
    sampled = rng.normal(size=(900, 700)) + rng.normal(size=(900, 8)) @ rng.normal(size=(8, 700))
    powers, courses = shared_noise._leading_courses(sampled.astype(np.float32), 8)
    _, strengths, expected = np.linalg.svd(sampled, full_matrices=False)
    np.testing.assert_allclose(powers, strengths[:8] ** 2 / 900, rtol=1e-3)
    np.testing.assert_allclose(np.abs(expected[:8] @ courses), np.eye(8), atol=1e-2)


def test_in_white_noise_the_refined_z_is_standard_and_loses_nothing(study):
    contrast = fitted(add_run(study)).contrast()
    z = z_map(contrast.estimate)
    assert z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * len(z)))
    assert np.median(contrast.estimate.variance / refine.unrefined(contrast).estimate.variance) < 1.1


def test_shared_noise_leaves_the_estimate_and_the_effect_stays(study):
    rng = np.random.default_rng(1)
    # One source leans on the regressor, as breathing often does.
    (loadings, course), *others = scenes.shared_noise(rng)
    add_run(study, (2.0 * LEFT, response()), (loadings, course + 1.5 * response()), *others)
    contrast = fitted(study).contrast()
    truth = contrast.estimate.lattice.from_volume(2.0 * LEFT)
    errors = [
        np.sqrt(np.mean((fit.estimate.effect - truth) ** 2)) for fit in (contrast, refine.unrefined(contrast))
    ]
    assert errors[0] < 0.6 * errors[1]
    assert contrast.estimate.effect[truth > 0].mean() == pytest.approx(2, rel=0.15)
    assert np.std(z_map(contrast.estimate)[truth == 0]) < 1.3


@pytest.mark.parametrize("spill", [0.25, 0.5])
def test_a_response_that_spills_into_the_quiet_voxels_is_kept(study, monkeypatch, spill):
    """It varies from block to block, so its own course is one that voxels share."""
    uneven = scenes.stimulus(scenes.BLOCKS.onsets, 18)
    uneven.amplitudes[:] = [1.7, 0.3, 1.5, 0.4, 1.6, 0.5]
    sizes = 3.0 * LEFT + spill * (np.random.default_rng(2).random(LEFT.shape) < 0.5) * (POINTS[..., 0] > -10)
    task = fitted(add_run(study, (sizes, response(uneven))))
    in_area = task.preprocessed.anatomy.lattice.from_volume(LEFT)

    def kept():
        contrast = task.contrast()
        return (
            contrast.estimate.effect[in_area].mean()
            / refine.unrefined(contrast).estimate.effect[in_area].mean()
        )

    assert kept() > 0.95
    monkeypatch.setattr(refine, "_restore_lost_areas", lambda *_: False)
    assert kept() < 0.85


def test_a_narrow_mask_falls_back_to_the_plain_fit_with_notes(study):
    small = BRAIN & (np.linalg.norm(POINTS - (-22, 0, 6), axis=-1) < 13)
    mask = save(study.folder / "mask.nii", small, scenes.GRID.affine)
    add_run(study, (2.0 * LEFT, response())).analyse(*scenes.STILL, "--mask", mask, "--model", "voxelwise")
    sidecar = study.sidecar(model="refined")
    assert {"latency_not_learned", "shared_noise_not_learned"} <= set(codes(sidecar, "note"))
    assert "SubjectLatency" not in sidecar
    np.testing.assert_array_equal(study.map(model="refined"), study.map(model="glm"))


def test_surrogates_of_a_regular_design_are_as_regular_as_it_is(study, monkeypatch):
    regular = scenes.stimulus(np.arange(-74, 236, 37), 18)
    (run,) = fitted(add_run(study, stated={"left": regular})).runs

    def peak_shares():
        courses = draw_surrogates(run.contrasts["left"], 50, np.random.default_rng(0))
        power = np.abs(np.fft.rfft(courses - courses.mean(axis=0), 4096, axis=0)) ** 2
        return power.max(axis=0) / power.sum(axis=0)

    seamless = peak_shares()
    assert seamless.min() > 0.85 * seamless.max()
    monkeypatch.setattr("bayesbold.first_level.surrogates._whole_cycles", lambda stimulus, _: len(stimulus))
    assert np.median(peak_shares()) < 0.85 * np.median(seamless)
