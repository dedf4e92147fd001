"""A response of another shape is found, named and never ruled out. A change with no delay is no response."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbold.dataset.events import Stimulus
from bayesbold.design.hrf import Hrf
from benchmarks import made_up
from benchmarks.real_data import real_task
from tests.support import scenes
from tests.support.scenes import (
    BLOCKS,
    BRAIN,
    EVENTS,
    LEFT,
    POINTS,
    RIGHT,
    STILL,
    TIMES,
    add_run,
    codes,
    response,
)

WITH_REPORT = {"quick": ["--skip-bids-validation"]}
RIM = (
    BRAIN
    & (np.linalg.norm(POINTS / (32, 35, 24), axis=-1) > 1)
    & (POINTS[..., 2] < -8)
    & (POINTS[..., 1] > 8)
)
SPEAKING = sum(1.0 * ((onset <= TIMES) & (onset + 18 > TIMES)) for onset in BLOCKS.onsets)


def peaking_at_one(course):
    return course / course.max()


def by_side(study, column):
    """Of the two largest clusters, the left one first."""
    table = study.table("contrast-left_desc-sparse_clusters.tsv")
    return [table[column][number] for number in np.argsort(np.array(table["x"][:2], float))]


@given(
    st.sampled_from(["fading", "onset", "edges", "wide", "instant"]),
    st.floats(0, 40),
    st.floats(0.1, 1000),
    st.sampled_from(["spm", "glover", "gamma"]),
)
def test_every_shape_reaches_the_peak_of_the_designs_own_response(shape, seconds, size, family):
    block = Stimulus(np.array([20.0]), np.array([seconds]), np.array([size]))
    times = np.arange(0, 120, 0.25)
    own, other = (Hrf(family, shape=each).convolve(block, times) for each in ("sustained", shape))
    assert other.max() == pytest.approx(own.max(), rel=1e-6)


def test_a_block_that_is_listed_picture_by_picture_has_one_onset():
    pictures = scenes.stimulus(20 + np.arange(18), 0.9)
    listed, whole = (
        peaking_at_one(Hrf("spm", shape="edges").convolve(each, TIMES))
        for each in (pictures, scenes.stimulus([20], 17.9))
    )
    np.testing.assert_allclose(listed, whole, atol=1e-9)


@pytest.mark.parametrize(("course", "names"), [("edges", {"edges"}), ("fading", {"fading", "onset"})])
def test_an_area_of_another_shape_is_found_and_named_beside_a_steady_one(study, course, names):
    other = peaking_at_one(response(made_up.evoked(BLOCKS, course, np.random.default_rng(0))))
    add_run(study, (2.0 * LEFT, other), (2.0 * RIGHT, response())).analyse(*STILL, **WITH_REPORT)
    assert (study.map("decision", "sparse")[LEFT | RIGHT] == 1).mean() > 0.9
    left, right = by_side(study, "shape")
    assert left in names
    assert right == "sustained"
    # The design's own response peaks at 1.14.
    assert study.map("effect", "refined")[LEFT].mean() == pytest.approx(2 / 1.14, rel=0.15)
    sidecar = study.sidecar(model="sparse")
    assert (sidecar["SubjectLatency"], codes(sidecar)) == (0, [])
    assert f">{left}</span>" in (study.out / "sub-01.html").read_text()


def test_a_shape_that_is_not_searched_for_is_still_not_ruled_out(study):
    edges = peaking_at_one(response(made_up.evoked(BLOCKS, "edges", np.random.default_rng(0))))
    add_run(study, (1.5 * LEFT, edges)).analyse(*STILL, "--set", "design.learn_latency=false")
    assert not study.map("decision", "sparse").any()
    assert study.map("ruledout", "sparse")[LEFT].mean() < 0.03
    assert study.map("ruledout", "sparse")[BRAIN & ~LEFT].mean() > 0.25


def test_brief_events_are_not_searched_for_the_shapes_of_blocks(study):
    add_run(study, (6.0 * LEFT, response(EVENTS)), stated={"left": EVENTS})
    timing = real_task("", root=study.raw, contrasts={}, ignore=["motion"]).contrast().origin.timing
    assert set(timing.shapes) <= {"wide"}


def test_another_conditions_edges_are_not_taken_for_the_contrasts(study):
    """Each of its blocks begins where one of the contrast's ends."""
    first = scenes.stimulus(BLOCKS.onsets, 10)
    second = scenes.stimulus(BLOCKS.onsets + 10, 10)
    edges = peaking_at_one(response(scenes.stimulus(np.r_[second.onsets, second.onsets + 10], 2)))
    add_run(
        study, (3.0 * RIGHT, edges), (2.0 * LEFT, response(first)), stated={"left": first, "right": second}
    )
    study.analyse(*STILL, "--contrast", "left=left")
    shapes = study.table("contrast-left_desc-sparse_clusters.tsv")["shape"]
    assert (study.map("decision", "sparse")[LEFT] == 1).mean() > 0.9
    assert "edges" not in shapes


@pytest.mark.parametrize("size", [1.0, 0.0], ids=["beside a response", "alone"])
def test_speech_is_shown_as_artefact_and_sets_no_latency_and_no_clock(study, size):
    speech = 2.5 * RIM * np.sign(POINTS[..., 1] - 24)
    add_run(study, (size * LEFT, response()), (speech, SPEAKING)).analyse(*STILL, **WITH_REPORT)
    assert not study.map("decision", "sparse")[RIM].any()
    assert study.map("pactive", "sparse")[RIM].max() < 0.5
    assert not study.map("ruledout", "sparse")[speech != 0].any()
    assert (study.map("decision", "sparse")[LEFT] == 1).mean() == pytest.approx(size, abs=0.15)
    assert np.corrcoef(study.map("artefact", "refined")[RIM], speech[RIM])[0, 1] > 0.95
    assert np.abs(study.map("effect", "refined")[RIM]).mean() < 0.3 * np.abs(study.map()[RIM]).mean()
    sidecar = study.sidecar(model="sparse")
    assert (abs(sidecar["SubjectLatency"]) <= 0.5, codes(sidecar)) == (True, ["task_locked_artefact"])
    assert "Artefact, and no activation" in (study.out / "sub-01.html").read_text()


def test_an_early_response_is_no_artefact(study):
    add_run(study, (2.0 * LEFT, response(late=-3.5))).analyse(*STILL)
    assert (study.map("decision", "sparse")[LEFT] == 1).mean() > 0.9
    assert not study.result("artefact", "refined").exists()


def test_the_pilot_gives_a_changing_effect_each_voxels_response_and_keeps_the_error_rate(study):
    add_run(study, (2.0 * LEFT, response(late=5)), (2.0 * RIGHT, response()))
    short = ("--draws", "16", "--warmup", "16", "--chains", "1")
    study.analyse(*STILL, "--model", "dynamic", *short, "--set", "design.hrf_pilot=true")
    delays = study.map("delay")
    assert (np.median(delays[LEFT]), np.median(delays[RIGHT])) == pytest.approx((10, 5), abs=0.6)
    assert study.map()[LEFT].mean() < 1.5
    assert study.map("effect", "dynamic")[LEFT].mean() == pytest.approx(2, rel=0.1)
    assert study.sidecar(model="dynamic")["Decision"]["ErrorRate"] == 0.05


def test_one_clear_voxel_is_significant_by_itself_in_blobs_of_noise(study):
    """The blobs give the null maps clusters of far more mass than one voxel has."""
    one = np.zeros(BRAIN.shape)
    one[12, 13, 9] = 2.5
    add_run(study, (one, response()), *scenes.shared_noise(np.random.default_rng(0), 12))
    task = real_task("", root=study.raw, contrasts={}, ignore=["motion"])
    contrast = task.plain_contrast()
    test = task.evidence(contrast).cluster_test
    assert np.flatnonzero(test.p_values[0] <= 0.05).tolist() == [contrast.lattice.from_volume(one).argmax()]
