"""Each notice that advises a setting is obeyed, and the result must then be right."""

import re
from dataclasses import replace

import numpy as np
import pytest

from tests.support import scenes
from tests.support.datasets import events_text
from tests.support.scenes import BLOCKS, BRAIN, EVENTS, LEFT, RIGHT, STILL, add_run, codes, response

IN_TURN = {
    name: scenes.stimulus(20 + 48 * np.arange(5) + 12 * number, 12)
    for number, name in enumerate(["right", "left", "both"])
}


def notice(study, code, **names):
    (text,) = [
        each["Text"] for each in study.sidecar(model="sparse", **names)["Notices"] if each["Code"] == code
    ]
    return text


def obey(study, text, *flags):
    study.analyse(*STILL, *flags, "--overwrite", "--set", re.search(r"--set (\S+?)\.?(\s|$)", text)[1])


def assert_right(study, size, area=LEFT, **names):
    assert codes(study.sidecar(model="sparse", **names)) == []
    assert study.map(**names)[area].mean() == pytest.approx(size, rel=0.12)
    marks = study.map("decision", "sparse", **names)
    assert (marks[area] == np.sign(size)).mean() > 0.9


def test_a_subject_who_seems_late_everywhere(study):
    add_run(study, (2.0 * (LEFT | RIGHT), response(late=5))).analyse(*STILL)
    obey(study, notice(study, "late_area"))
    assert_right(study, 2)


@pytest.mark.parametrize("seconds", [10, -9])
def test_a_shift_in_a_regular_design_keeps_the_sign(study, seconds):
    """A shift that is half a cycle less would fit too, with the opposite sign."""
    blocks = scenes.stimulus(np.arange(-42, 236, 28), 14)
    stated = scenes.stimulus(np.arange(-14, 236, 28), 14)
    add_run(study, (2.0 * LEFT, response(blocks, seconds)), stated={"left": stated}).analyse(*STILL)
    if "wrong_clock" in codes(study.sidecar(model="sparse")):
        obey(study, notice(study, "wrong_clock"))
        assert_right(study, 2)
    else:  # half a cycle less is an ordinary latency
        assert seconds == -9


def test_blocks_that_follow_each_other_get_no_advice(study):
    def of(name):
        return response(IN_TURN[name], -2.5)

    parts = [(0.9 * LEFT, of("right") + of("both")), (0.9 * RIGHT, of("left") + 7 * of("both"))]
    add_run(study, *parts, stated=IN_TURN).analyse(*STILL, "--contrast", "d=right-left")
    assert codes(study.sidecar(model="sparse", contrast="d")) == []
    assert study.map("decision", "sparse", "d")[RIGHT].max() == 0


def test_responses_to_the_edges_of_short_blocks_do_not_blame_the_repetition_time(study):
    blocks = scenes.stimulus(np.arange(11, 230, 22), 11)
    edges = response(scenes.stimulus(np.arange(11, 241, 11), 2))
    add_run(study, (3.0 * LEFT / edges.max(), edges), stated={"left": blocks}).analyse(*STILL)
    assert codes(study.sidecar(model="sparse")) == []
    assert study.map("ruledout", "sparse").any()


def test_a_setting_that_would_move_the_right_conditions_too_is_not_advised(study):
    parts = [(4.0 * RIGHT, response()), (6.0 * LEFT, response(EVENTS, 11))]
    add_run(study, *parts, stated={"right": BLOCKS, "left": EVENTS}).analyse(
        *STILL, "--contrast", "left=left"
    )
    text = notice(study, "wrong_clock")
    assert "The events 'left' of" in text
    assert "11 s later" in text
    assert "--set" not in text


def test_a_drift_filter_that_the_user_has_set_too_short(study):
    long_blocks = scenes.stimulus([10, 130], 60)
    add_run(study, (2.0 * LEFT, response(long_blocks)), stated={"left": long_blocks})
    study.analyse(*STILL, "--set", "design.high_pass_seconds=80")
    weak = study.map("z")[LEFT].mean()
    obey(study, notice(study, "drift_filter_loss"))
    assert "drift_filter_loss" not in codes(study.sidecar(model="sparse"))
    assert study.map("z")[LEFT].mean() > 1.5 * weak
    assert study.map()[LEFT].mean() == pytest.approx(2, rel=0.1)


def test_a_column_of_amplitudes(study):
    sizes = np.tile([1.0, 3.0, 2.0], 7)
    rows = "".join(f"{onset}\t2\tleft\t{size}\n" for onset, size in zip(EVENTS.onsets, sizes, strict=True))
    bold = scenes.bold((5.0 * LEFT, response(replace(EVENTS, amplitudes=sizes))))
    study.add(bold=bold, events=f"onset\tduration\ttrial_type\tamplitude\n{rows}", affine=scenes.GRID.affine)
    study.analyse(*STILL)
    obey(study, notice(study, "unused_modulation"))
    assert_right(study, 5, contrast="leftXAmplitude")


def test_conditions_in_a_column_of_another_name(study):
    other = scenes.stimulus(BLOCKS.onsets + 20, 8)
    events = events_text({"left": BLOCKS, "right": other}).replace("trial_type", "hand")
    study.add(bold=scenes.bold((2.0 * LEFT, response())), events=events, affine=scenes.GRID.affine).analyse(
        *STILL
    )
    text = notice(study, "pooled_conditions", contrast="events")
    obey(study, text.replace("NAME", re.search(r"such as '(\w+)'", text)[1]))
    assert_right(study, 2)


def test_volumes_whose_clock_starts_before_the_events(study):
    bold = scenes.bold((2.0 * LEFT, response()))
    timing = {"RepetitionTime": None, "VolumeTiming": (4 + 2.0 * np.arange(120)).tolist()}
    study.add(bold=bold, events=events_text({"left": BLOCKS}), affine=scenes.GRID.affine, **timing).analyse(
        *STILL
    )
    obey(study, notice(study, "late_first_volume"))
    assert_right(study, 2)
    assert study.sidecar(model="sparse")["SubjectLatency"] == 0


@pytest.mark.parametrize(("size", "code"), [(-2, "contradicting_runs"), (0, "run_without_response")])
def test_runs_that_disagree(study, size, code):
    stems = [f"sub-01_task-hands_run-{number}" for number in (1, 2)]
    for seed, (stem, own) in enumerate(zip(stems, (2, size), strict=True)):
        add_run(study, (own * LEFT, response()), stem=stem, seed=seed)
    study.analyse(*STILL)
    study.analyse(*STILL, re.search(r"(--[a-z-]+) shows each run", notice(study, code))[1], "--overwrite")
    assert_right(study, 2, stem=stems[0])
    assert study.map(stem=stems[1])[LEFT].mean() == pytest.approx(size, abs=0.2)


def test_an_unusable_run_is_left_out_unless_the_user_insists(study):
    stripes = BRAIN * np.sign(np.sin(scenes.POINTS[..., 2]))
    noise = 12 * np.random.default_rng(5).normal(size=(*BRAIN.shape, scenes.VOLUMES))
    ruined = scenes.bold((8.0 * stripes, response()), seed=1) * (1 + noise / 100)
    for number, bold in ((1, ruined), (2, scenes.bold((2.0 * LEFT, response())))):
        study.add(f"sub-01_task-hands_run-{number}", bold, events_text({"left": BLOCKS}), scenes.GRID.affine)
    keeping_all = (*STILL, "--set", "design.censor_outliers=false")
    study.analyse(*keeping_all)
    assert codes(study.sidecar(model="sparse")) == ["run_left_out"]
    assert np.count_nonzero(study.map("decision", "sparse")[~LEFT]) < 10

    obey(study, notice(study, "run_left_out").removesuffix(")."), *keeping_all)
    sidecar = study.sidecar(model="sparse")
    assert (len(sidecar["Runs"]), sidecar["Decision"]["ErrorRate"]) == (2, None)
    assert not study.result("pactive", "sparse").exists()
