"""Events on another clock, and runs that disagree: the cause is named, and nothing is ruled out."""

import re
from dataclasses import replace

import pytest

from benchmarks.real_data import CONTRASTS, real_task
from tests.support import scenes
from tests.support.datasets import events_text
from tests.support.scenes import BLOCKS, EVENTS, LEFT, RIGHT, add_run, codes, response

SPARSE = (*scenes.STILL, "--model", "sparse")


def scaled(stimulus, factor):
    return replace(stimulus, onsets=stimulus.onsets * factor, durations=stimulus.durations * factor)


def the_warning(study, code, **names):
    sidecar = study.sidecar(model="sparse", **names)
    (notice,) = [notice for notice in sidecar["Notices"] if notice["Code"] == code]
    assert (notice["Severity"], notice["TakesAway"]) == ("warning", ["RuledOut"])
    assert not study.map("ruledout", "sparse", **names).any()
    return notice["Text"]


@pytest.mark.parametrize(("shown", "size", "seconds"), [(BLOCKS, 2, 8), (BLOCKS, 2, -7), (EVENTS, 6, 14)])
def test_shifted_onsets_are_named_with_the_setting_that_mends_them(study, shown, size, seconds):
    add_run(study, (size * LEFT, response(shown, seconds)), stated={"left": shown}).analyse(*SPARSE)
    setting = re.search(r"--set (\S+)\.$", the_warning(study, "wrong_clock"))[1]
    assert setting == f"design.onset_shift_seconds={seconds}"
    assert study.map()[LEFT].mean() < 0.6 * size
    study.analyse(*SPARSE, "--set", setting, "--overwrite")
    assert codes(study.sidecar(model="sparse")) == []
    assert study.map()[LEFT].mean() == pytest.approx(size, rel=0.1)
    assert study.map("ruledout", "sparse").any() == (shown is BLOCKS)


def test_the_shift_comes_before_events_are_judged_to_lie_past_the_end(study):
    on_the_wall_clock = replace(BLOCKS, onsets=BLOCKS.onsets + 3600)
    add_run(study, (2.0 * LEFT, response()), stated={"left": on_the_wall_clock})
    study.analyse(*SPARSE, "--set", "design.onset_shift_seconds=-3600")
    assert study.map()[LEFT].mean() == pytest.approx(2, rel=0.1)


def test_a_wrong_repetition_time_is_named(study):
    study.add(
        bold=scenes.bold((2.0 * LEFT, response())),
        events=events_text({"left": BLOCKS}),
        affine=scenes.GRID.affine,
        RepetitionTime=2.2,
    )
    study.analyse(*SPARSE)
    found = re.search(r"repetition time of (\S+) s than of 2.2 s", the_warning(study, "wrong_clock"))
    assert float(found[1]) == pytest.approx(2, rel=0.015)


def test_onsets_that_count_volumes_are_named(study):
    add_run(study, (2.0 * LEFT, response()), stated={"left": scaled(BLOCKS, 0.5)}).analyse(*SPARSE)
    assert "count volumes, and would then fill the run" in the_warning(study, "wrong_clock")


def test_one_run_on_another_clock_is_named_alone(study):
    for number, seconds in enumerate([0, 0, 12], 1):
        parts = (6.0 * LEFT, response(EVENTS, seconds))
        add_run(study, parts, stated={"left": EVENTS}, stem=f"sub-01_task-hands_run-{number}", seed=number)
    study.analyse(*SPARSE)
    assert "The events of sub-01_task-hands_run-3 fit the data far better 12 s later" in the_warning(
        study, "wrong_clock"
    )


def test_one_condition_on_another_clock_is_named(study):
    parts = [(4.0 * RIGHT, response()), (6.0 * LEFT, response(EVENTS, 11))]
    add_run(study, *parts, stated={"right": BLOCKS, "left": EVENTS}).analyse(*SPARSE)
    assert "The events 'left' of" in the_warning(study, "wrong_clock")
    assert codes(study.sidecar(model="sparse", contrast="right")) == []


def test_durations_in_milliseconds_are_refused(study):
    add_run(study, stated={"left": replace(EVENTS, durations=100 * EVENTS.durations)})
    error = study.run().error
    assert "events.tsv" in error
    assert "milliseconds" in error


def test_the_time_of_one_shot_is_refused_by_name(study):
    error = study.add(RepetitionTime=0.055).run().error
    assert "bold.nii.gz: with a RepetitionTime of 0.055 s" in error


@pytest.mark.parametrize(
    ("sizes", "code", "phrase"),
    [
        ([2, -2], "contradicting_runs", "run-1, sub-01_task-hands_run-2 contradict each other"),
        ([2, -2, 2], "contradicting_runs", "'left', sub-01_task-hands_run-2 contradicts the other runs"),
        ([2, 0], "run_without_response", "hardly any response in sub-01_task-hands_run-2 where"),
        ([2, 1], None, None),
    ],
)
def test_runs_that_disagree_are_named(study, sizes, code, phrase):
    for number, size in enumerate(sizes, 1):
        add_run(study, (size * LEFT, response()), stem=f"sub-01_task-hands_run-{number}", seed=number)
    study.analyse(*SPARSE)
    if code:
        assert phrase in the_warning(study, code)
    else:
        assert codes(study.sidecar(model="sparse")) == []


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("dataset", CONTRASTS)
def test_of_the_real_datasets_only_haxby_has_a_wrong_clock(dataset):
    notices = real_task(dataset, ignore=["t1w"]).contrast().notices
    warnings = {notice.code: notice.text for notice in notices if notice.severity == "warning"}
    if dataset == "haxby_1slice":
        assert -7.5 <= float(re.search(r"onset_shift_seconds=(\S+)\.$", warnings.pop("wrong_clock"))[1]) <= -5
    assert not {"wrong_clock", "late_area", "contradicting_runs", "run_without_response"} & set(warnings)
