"""Designs that need more than the usual matrix: long blocks, modulators, runs apart, and uneven volumes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbold.design.drift import MUCH_LOSS, cosines, cutoff_for, z_after_drift
from bayesbold.design.hrf import Hrf
from tests.support import scenes
from tests.support.datasets import Study, events_text
from tests.support.scenes import BLOCKS, BRAIN, EVENTS, LEFT, RIGHT, STILL, add_run, codes, response

SHORT_CHAINS = ("--draws", "24", "--warmup", "24", "--chains", "1")


@given(st.floats(8, 150), st.integers(2, 6))
def test_the_drift_filter_leaves_blocks_of_any_length_their_signal(seconds, cycles):
    times = np.arange(0, 2 * seconds * cycles + 20, 2.0)
    blocks = scenes.stimulus(seconds * (0.5 + 2 * np.arange(cycles)), seconds)
    responses = Hrf("spm").convolve(blocks, times)[:, None]
    cutoff = cutoff_for(responses, times, 128.0)
    assert z_after_drift(responses, np.eye(1), times, cutoff)[0] >= MUCH_LOSS
    assert cutoff == 128 or (seconds > 30 and cosines(times, cutoff))


def test_long_blocks_keep_their_signal_beside_a_drift(study):
    long_blocks = scenes.stimulus([0, 160], 80)
    drift = (1.5 * BRAIN, np.cos(np.pi * scenes.TIMES / 240))
    add_run(study, (1.5 * LEFT, response(long_blocks)), drift, stated={"left": long_blocks})
    study.analyse(*STILL, "--set", "design.high_pass_seconds=128")
    weak = study.map("z")[LEFT].mean()
    study.analyse(*STILL, "--overwrite")
    assert "drift_filter_loss" not in codes(study.sidecar(model="sparse"))
    assert "milder_drift_filter" in codes(study.sidecar(model="sparse"), "note")
    assert study.map("z")[LEFT].mean() > 1.4 * weak
    assert study.map()[LEFT].mean() == pytest.approx(1.5, rel=0.1)
    assert abs(study.map()[BRAIN & ~LEFT].mean()) < 0.05


@pytest.mark.parametrize("model", ["sparse", "spatial", "spikeslab"])
def test_a_modulators_unit_changes_only_the_unit_of_the_slope(tmp_path, model):
    seconds = np.random.default_rng(0).uniform(0.4, 1.6, len(EVENTS.onsets)).round(3)
    course = response(replace(EVENTS, amplitudes=seconds - seconds.mean()))
    bold = scenes.bold((12.0 * LEFT + 2.0 * RIGHT, course), (4.0 * (LEFT | RIGHT), response(EVENTS)))
    found = []
    for factor in (1, 1000):
        rows = "".join(
            f"{onset}\t2\tgo\t{factor * own:g}\n" for onset, own in zip(EVENTS.onsets, seconds, strict=True)
        )
        study = Study(tmp_path / str(factor))
        study.add(bold=bold, events=f"onset\tduration\ttrial_type\trt\n{rows}", affine=scenes.GRID.affine)
        settings = ("--set", "design.modulators=rt", "decision.relevant_effect=3")
        study.analyse(*STILL, "--contrast", "slope=go_x_rt", "--model", model, *SHORT_CHAINS, *settings)
        maps = {stat: study.map(stat, model, "slope") for stat in ("effect", "decision", "ruledout")}
        found.append(maps | {"effect": factor * maps["effect"]})
        assert (
            study.sidecar("effect", model, "slope")["EffectUnits"] == "percent signal change per unit of rt"
        )
    in_seconds, in_milliseconds = found
    assert 1000 * study.map(contrast="slope")[LEFT].mean() == pytest.approx(12, rel=0.1)
    assert np.abs(in_milliseconds["effect"] - in_seconds["effect"])[BRAIN].mean() < 0.05
    assert 0.1 < in_seconds["ruledout"][BRAIN].mean() < 0.95
    for stat in ("decision", "ruledout"):
        assert np.sum(in_milliseconds[stat] != in_seconds[stat]) <= 3


def runs_apart(study):
    """The right hand has two runs, and one area responds to both hands."""
    middle = np.linalg.norm(scenes.POINTS - (0, -24, 0), axis=-1) <= 9
    for number, (name, area) in enumerate([("left", RIGHT), ("right", LEFT), ("right", LEFT)], 1):
        stem = f"sub-01_task-hands_run-{number}"
        add_run(study, (2.0 * (area | middle), response()), stated={name: BLOCKS}, stem=stem, seed=number)
    return middle


def test_conditions_in_separate_runs_are_contrasted(study):
    middle = runs_apart(study)
    study.analyse(
        *STILL, "--contrast", "d=right-left", "--contrast", "right=right", "--contrast", "left=left"
    )
    effect, variance = (
        {name: study.map(stat, contrast=name) for name in ("d", "right", "left")}
        for stat in ("effect", "variance")
    )
    np.testing.assert_allclose(effect["d"], effect["right"] - effect["left"], atol=0.02)
    np.testing.assert_allclose(variance["d"], variance["right"] + variance["left"], rtol=0.02)
    marks = study.map("decision", "sparse", "d")
    assert (marks[LEFT].mean(), marks[RIGHT].mean(), marks[middle].mean()) == pytest.approx(
        (1, -1, 0), abs=0.05
    )
    assert not study.map("ruledout", "sparse", "d")[LEFT | RIGHT].any()
    assert not {"contradicting_runs", "wrong_clock"} & set(codes(study.sidecar(model="sparse", contrast="d")))


@pytest.mark.parametrize(
    ("flags", "way_on"),
    [(["--model", "spikeslab"], "use --model sparse"), (["--per-run"], "leave out --per-run")],
)
def test_what_cannot_compare_runs_says_how_to_go_on(study, flags, way_on):
    runs_apart(study)
    assert way_on in study.run(*STILL, "--contrast", "d=right-left", *flags).error


def sparse_scan(study, **sidecar):
    """Three volumes after each silent gap. The first of them is far brighter, and most of all in fluid."""
    gaps = np.tile([2.0, 2.0, 0.0], 40)
    gaps[2::3] = np.random.default_rng(0).uniform(6, 10, 40)
    starts = np.append(0, np.cumsum(gaps)[:-1])
    sounds = scenes.stimulus((starts[3::3] - 4)[np.random.default_rng(1).random(39) < 0.5], 3)
    t1 = np.where(np.abs(scenes.POINTS[..., :1]) < 6, 3.5, 1.3)
    recovered = 1 - np.exp(-np.append(np.inf, gaps[:-1]) / t1)
    bold = scenes.bold((4.0 * LEFT, Hrf("spm").convolve(sounds, starts + 0.9))) * recovered
    timing = {
        "RepetitionTime": None,
        "VolumeTiming": starts.tolist(),
        "FrameAcquisitionDuration": 1.8,
    } | sidecar
    study.add(bold=bold, events=events_text({"left": sounds}), affine=scenes.GRID.affine, **timing)
    return sounds, starts


def test_each_volume_of_a_sparse_scan_is_fitted_at_its_own_time(study):
    sounds, starts = sparse_scan(study)
    study.analyse()
    design = study.design()["left"]
    np.testing.assert_allclose(design, Hrf("spm").convolve(sounds, starts + 0.9)[-len(design) :], atol=1e-3)
    assert len(design) >= 119
    assert codes(study.sidecar(model="sparse")) == []
    assert study.map()[LEFT].mean() == pytest.approx(4, rel=0.12)
    marks = study.map("decision", "sparse")
    assert (marks[LEFT] == 1).mean() > 0.9
    assert np.count_nonzero(marks[~LEFT]) < 10
    assert "evenly spaced volumes" in study.run("--model", "dynamic").error


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (list(range(100)), "100 entries for 120 volumes"),
        ([0] * 120, "must rise"),
        (list(range(0, 240_000, 2000)), "not milliseconds"),
        ("0, 2, 4", "a list of numbers"),
    ],
)
def test_a_faulty_volume_timing_is_refused(study, times, cause):
    sparse_scan(study, VolumeTiming=times)
    error = study.run().error
    assert "bold.nii.gz: VolumeTiming" in error
    assert cause in error
