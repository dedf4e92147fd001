"""Late responses are found, timed, and never ruled out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesbold
from bayesbold.contrast.statistics import z_map
from bayesbold.first_level.glm import fit_run
from bayesbold.fitting.series import refined_signal
from bayesbold.refinement.refine import unrefined
from bayesbold.refinement.search import SEARCH_SHARE
from bayesbold.results.laterality import laterality_table
from benchmarks import made_up
from benchmarks.real_data import real_task
from tests.support import scenes
from tests.support.datasets import save
from tests.support.proofs import FALSE_ALARM
from tests.support.scenes import BLOCKS, BRAIN, EVENTS, LEFT, POINTS, RIGHT, add_run, codes, response

SPARSE = (*scenes.STILL, "--model", "sparse")
BOTH_OFF = ("--set", "design.learn_latency=false", "--set", "design.shared_noise=false")


def clusters(study, ending="contrast-left_desc-sparse_clusters.tsv"):
    """The two largest, the left one first."""
    table = study.table(ending)
    rows = [{name: cells[number] for name, cells in table.items()} for number in range(2)]
    return sorted(rows, key=lambda row: float(row["x"]))


@pytest.mark.parametrize(("shown", "size"), [(BLOCKS, 2.0), (EVENTS, 6.0)], ids=["blocks", "events"])
def test_a_late_area_is_found_with_its_latency_beside_one_on_time(study, shown, size):
    add_run(study, (size * LEFT, response(shown, 6)), (size * RIGHT, response(shown)), stated={"left": shown})
    study.analyse(*SPARSE, quick=["--skip-bids-validation"])
    for area, seconds, row in zip((LEFT, RIGHT), (6, 0), clusters(study), strict=True):
        assert (study.map("decision", "sparse")[area] == 1).mean() > 0.9
        assert study.map("effect", "refined")[area].mean() == pytest.approx(size, rel=0.1)
        assert np.median(study.map("latency", "refined")[area]) == pytest.approx(seconds, abs=0.5)
        assert float(row["latency"]) == pytest.approx(seconds, abs=0.5)
        assert 0 < float(row["latency_high"]) - float(row["latency_low"]) < 1.5
    assert study.map("effect", "glm")[LEFT].mean() < 0.7 * size
    assert not study.map("ruledout", "sparse")[LEFT | RIGHT].any()
    assert codes(study.sidecar(model="sparse")) == ["uneven_sides", "late_area"]
    assert "the left side responds" in study.table("contrast-left_desc-sparse_laterality.tsv")["caveat"][0]
    page = (study.out / "sub-01.html").read_text()
    assert "Latency, s" in page
    assert "but the left side responds" in page


def test_a_subject_who_is_early_everywhere_gains_z_and_gets_no_warning(study):
    add_run(study, (5.0 * (LEFT | RIGHT), response(EVENTS, -2)), stated={"left": EVENTS}).analyse(*SPARSE)
    sidecar = study.sidecar(model="refined")
    assert sidecar["SubjectLatency"] == pytest.approx(-2, abs=0.5)
    assert np.median(study.map("latency", "refined")[BRAIN]) == sidecar["SubjectLatency"]
    assert study.map("z", "refined")[LEFT].mean() > 1.2 * study.map("z", "glm")[LEFT].mean()
    assert codes(study.sidecar(model="sparse")) == []


def test_a_late_response_too_scattered_to_be_found_is_not_ruled_out(study):
    is_relevant = BRAIN & (np.random.default_rng(0).random(BRAIN.shape) < 0.02)
    add_run(study, (1.0 * is_relevant, response(late=7))).analyse(*SPARSE)
    is_ruled_out = study.map("ruledout", "sparse") == 1
    assert is_ruled_out[is_relevant].mean() < 0.08
    assert is_ruled_out[BRAIN & ~is_relevant].mean() > 0.6
    study.analyse(*SPARSE, *BOTH_OFF, "--overwrite")
    assert study.map("ruledout", "sparse")[is_relevant].mean() > 0.2


def test_an_effect_is_ruled_out_only_if_each_run_excludes_it(study):
    is_relevant = BRAIN & (np.random.default_rng(0).random(BRAIN.shape) < 0.02)
    for number, size in enumerate([1.1, 0.4], 1):
        add_run(study, (size * is_relevant, response()), stem=f"sub-01_task-hands_run-{number}", seed=number)
    study.analyse(*SPARSE, "--set", "decision.relevant_effect=1.1")
    is_ruled_out = study.map("ruledout", "sparse") == 1
    assert is_ruled_out[is_relevant].mean() < 0.08
    assert is_ruled_out[BRAIN & ~is_relevant].mean() > 0.4


def test_nothing_is_ruled_out_near_a_lesion(study):
    distances = np.linalg.norm(POINTS - (2, -18, 2), axis=-1)
    lesion = save(study.folder / "lesion.nii", distances < 1, scenes.GRID.affine)
    add_run(study, (2.0 * LEFT, response())).analyse(*SPARSE, "--lesion-mask", lesion)
    is_ruled_out = study.map("ruledout", "sparse") == 1
    # The margin runs from edge to edge, so centres may lie a voxel further apart.
    assert not is_ruled_out[distances <= 14].any()
    assert is_ruled_out[BRAIN & (distances > 18) & ~LEFT].mean() > 0.6
    study.analyse(*SPARSE, "--lesion-mask", lesion, "--set", "decision.lesion_margin_mm=0", "--overwrite")
    assert study.map("ruledout", "sparse")[BRAIN & (distances <= 14)].mean() > 0.6


def test_in_a_fast_regular_design_a_late_area_may_be_a_deactivation_and_that_is_said(study):
    regular = scenes.stimulus(np.arange(-48, 236, 12), 6)
    add_run(study, (3.0 * LEFT, response(regular, 6)), stated={"left": regular}).analyse(*SPARSE)
    assert study.map("decision", "sparse")[LEFT].any()
    sidecar = study.sidecar(model="sparse")
    assert "latency_or_sign" in codes(sidecar) + codes(sidecar, "note")


def test_an_f_contrast_finds_a_late_area(study):
    first, second = (scenes.stimulus(EVENTS.onsets[start::2], 2) for start in (0, 1))
    parts = [(7.0 * LEFT, response(first, 5)), (7.0 * RIGHT, response(second))]
    add_run(study, *parts, stated={"a": first, "b": second}).analyse(*scenes.STILL, "--contrast", "any=a,b")
    assert study.map("decision", "refined", "any")[LEFT | RIGHT].mean() > 0.9
    assert study.map("decision", "glm", "any")[LEFT].mean() < 0.5
    left, right = clusters(study, "contrast-any_desc-refined_clusters.tsv")
    assert (float(left["latency"]), float(right["latency"])) == pytest.approx((5, 0), abs=0.5)
    assert [study.sidecar("F", model, "any")["Primary"] for model in ("refined", "glm")] == [True, False]


def test_with_both_steps_off_the_models_take_the_plain_fit(study):
    add_run(study, (2.0 * LEFT, response(late=3))).analyse(*scenes.STILL, "--model", "voxelwise")
    plain = study.map("effect", "glm")
    refined = study.map("effect", "refined")
    np.testing.assert_allclose(study.map("effect", "voxelwise")[LEFT], refined[LEFT], atol=0.06)
    study.analyse(*scenes.STILL, "--model", "voxelwise", *BOTH_OFF, "--overwrite")
    np.testing.assert_array_equal(study.map("effect", "glm"), plain)
    np.testing.assert_allclose(study.map("effect", "voxelwise")[LEFT], plain[LEFT], atol=0.06)
    assert plain[LEFT].mean() < refined[LEFT].mean() - 0.12


def test_the_python_function_returns_both_fits(study):
    add_run(study, (2.0 * LEFT, response(late=4)))
    settings = {"ignore": ["motion"]}
    found = bayesbold.fit_runs(
        study.path("bold.nii.gz"),
        study.path("events.tsv"),
        "left",
        t_r=2.0,
        slice_time_ref=0.5,
        settings=settings,
    )
    result = found["left"]
    assert np.median(result.refined["latency"].get_fdata()[LEFT]) == pytest.approx(4, abs=0.5)
    assert (
        result.classical["effect"].get_fdata()[LEFT].mean()
        < 0.9 * result.refined["effect"].get_fdata()[LEFT].mean()
    )


def test_a_model_of_time_series_gets_series_that_hold_the_refined_estimate(study):
    add_run(study, (2.0 * LEFT, response(late=5)), *scenes.shared_noise(np.random.default_rng(0)))
    task = real_task("", root=study.raw, contrasts={}, ignore=["motion"])
    contrast = task.contrast()
    (run,) = task.runs
    model = replace(run.fit.model, signal=refined_signal(run, [contrast]))
    fit = fit_run(run.lattice, model, run.contrasts["left"].vector[None], run.fit.autoregression)
    z = fit.effects[0] / np.sqrt(fit.unscaled_variances[0] * fit.residual_squares / fit.degrees_of_freedom)
    np.testing.assert_allclose(fit.effects[0], contrast.estimate.effect, atol=1e-3)
    np.testing.assert_allclose(z, contrast.estimate.effect / np.sqrt(contrast.estimate.variance), atol=0.01)
    assert not np.allclose(z_map(unrefined(contrast).estimate), z_map(contrast.estimate), atol=0.5)


def test_in_noise_the_search_keeps_to_its_share_of_the_error_rate(study):
    add_run(study, *scenes.shared_noise(np.random.default_rng(3)))
    task = real_task("", root=study.raw, contrasts={}, ignore=["motion"], **{"decision.surrogates": 99})
    rng = np.random.default_rng(4)
    designs = 60
    moved = 0
    for number in range(designs):
        contrast = made_up.with_made_up_condition(task, made_up.KINDS[number % 2], [0], rng).contrast()
        moved += bool(contrast.origin.timing and contrast.origin.timing.of_voxels.any())
    assert stats.binomtest(moved, designs, SEARCH_SHARE * 0.05, "greater").pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("left_voxels", "caveat"),
    [
        (100, "n/a"),
        (40, "the left side has data in 40 voxels, and the right in 100"),
        (0, "the left side has no data"),
    ],
)
def test_a_laterality_index_says_when_a_side_lacks_data(left_voxels, caveat):
    rightwards_mm = np.repeat([-20.0, 20.0], [left_voxels, 100])
    ones = np.ones(len(rightwards_mm))
    columns, notices = laterality_table(5 * ones, ones, rightwards_mm)
    assert set(columns["caveat"]) == {caveat}
    assert [notice.code for notice in notices] == ["uneven_sides"] * (caveat != "n/a")


def test_an_area_that_is_late_for_both_conditions_is_no_difference_between_them(study):
    """The target always follows the cue by 3 s, so their difference looks like a shift of their sum."""
    cue = scenes.stimulus(np.arange(8, 220, 19) + np.tile([0, 4, 1], 4), 1)
    target = replace(cue, onsets=cue.onsets + 3)
    parts = [
        (8.0 * area, response(cue, late) + response(target, late)) for area, late in ((LEFT, 2), (RIGHT, 0))
    ]
    add_run(study, *parts, stated={"cue": cue, "target": target}).analyse(
        *SPARSE, "--contrast", "d=target-cue"
    )
    plain_z, refined_z = (
        np.abs(study.map("z", fit, "d")[LEFT | RIGHT].reshape(-1)) for fit in ("glm", "refined")
    )
    assert np.mean(plain_z > 3) > 0.3
    assert np.mean(refined_z > 3) < 0.1
    assert "mimicked_by_latency" in codes(study.sidecar(model="sparse", contrast="d"), "note")
