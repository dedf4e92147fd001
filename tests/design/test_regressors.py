import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.glm.first_level import compute_regressor

from bayesbold.config.sections import DesignConfig
from bayesbold.dataset.events import Stimulus
from bayesbold.dataset.labels import bids_labels
from bayesbold.design.contrasts import format_contrast, parse_contrast
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import build_design
from bayesbold.errors import DataError, UsageError

TIMES = np.arange(0, 200, 2.0)


def stimulus(*events):
    return Stimulus(*np.array([(*each, 1.0)[:3] for each in events], float).T)


@pytest.mark.parametrize("family", ["spm", "glover", "gamma", "poisson", "gaussian"])
def test_a_sustained_block_reaches_one(family):
    assert Hrf(family).convolve(stimulus((10, 100)), np.array([9.0, 80.0, 170.0])) == pytest.approx(
        [0, 1, 0], abs=1e-9
    )
    assert 4 < Hrf(family).delay < 6.5


def test_the_spm_response_is_nilearns():
    events = stimulus((-4, 10), (30.3, 1), (61, 20))
    theirs = compute_regressor(np.array(list(vars(events).values())), "spm", TIMES, oversampling=200)[0][:, 0]
    np.testing.assert_allclose(Hrf("spm").convolve(events, TIMES), theirs, atol=0.01)


def test_an_impulse_has_the_area_of_one_second():
    impulse, second = (Hrf("spm").convolve(stimulus(each), TIMES) for each in [(20.5, 0), (20.45, 0.1, 10)])
    np.testing.assert_allclose(impulse, second, atol=1e-4)


@given(st.lists(st.tuples(st.floats(-30, 200), st.floats(0, 50), st.floats(-2, 2)), min_size=1, max_size=5))
def test_events_add_in_any_order(events):
    together = Hrf("spm").convolve(stimulus(*events), TIMES)
    np.testing.assert_allclose(
        together, sum(Hrf("spm").convolve(stimulus(each), TIMES) for each in events[::-1]), atol=1e-12
    )


def test_a_negative_onset_gives_the_part_inside_the_run():
    early, later = (Hrf("spm").convolve(stimulus((onset, 20)), TIMES) for onset in (-10, 10))
    np.testing.assert_allclose(early[:-10], later[10:], atol=1e-12)


def test_a_derivative_absorbs_a_shift_and_leaves_the_effect():
    events = [(onset, 1) for onset in range(5, 180, 19)]
    design = build_design({"a": stimulus(*events)}, {}, TIMES, DesignConfig(hrf_derivative=True), "run")
    late = Hrf("spm").convolve(stimulus(*events), TIMES - 1)
    coefficients, misfit, *_ = np.linalg.lstsq(design.matrix(), late)
    assert design.columns[:2] == ("a", "a_derivative")
    assert coefficients[0] == pytest.approx(1, abs=0.1)
    assert misfit[0] < 0.01 * np.sum(late**2)


def test_a_singular_design_names_its_columns():
    stimuli = {
        "a": stimulus((10, 20)),
        "b": stimulus((60, 20)),
        "both": stimulus((10, 20), (60, 20)),
        "c": stimulus((120, 9)),
    }
    with pytest.raises(DataError, match="the columns 'a', 'b', 'both' cannot be told apart"):
        build_design(stimuli, {}, TIMES, DesignConfig(), "run")


def test_too_few_volumes_are_refused():
    with pytest.raises(DataError, match="11 volumes are too few for 2 columns"):
        build_design({"a": stimulus((2, 6))}, {}, TIMES[:11], DesignConfig(), "run")


def test_confounds_that_add_nothing_are_dropped():
    confounds = {"flat": np.full(100, 3.0), "wave": np.sin(TIMES), "again": 2 * np.sin(TIMES) + 1}
    design = build_design({"constant": stimulus((10, 20))}, confounds, TIMES, DesignConfig(), "run")
    assert design.columns == ("constant", "wave", "drift_1", "drift_2", "drift_3", "constant_")


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("house+scene-face-body", {"house": 1, "scene": 1, "face": -1, "body": -1}),
        ("(a + b)/2 - -2*c * 0.5", {"a": 0.5, "b": 0.5, "c": 1}),
        ("`2-back` - `1` + `left hand`*1e-1", {"2-back": 1, "1": -1, "left hand": 0.1}),
        ("größe - NA + 2back + trial_type.word", {"größe": 1, "NA": -1, "2back": 1, "trial_type.word": 1}),
    ],
)
def test_contrasts(text, weights):
    assert parse_contrast(text) == weights


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a*b",
        "a/0",
        "a-a",
        "2-back",
        "a b",
        "(a",
        "a+",
        "1e999*a",
        "__import__('os').system('x')",
        "(" * 999 + "a",
    ],
)
def test_a_bad_contrast_is_refused(text):
    with pytest.raises(UsageError, match="cannot read the contrast"):
        parse_contrast(text)


names = st.text(st.characters(codec="latin-1", exclude_characters="`"), min_size=1, max_size=6)


@given(st.dictionaries(names, st.integers(-40, 40).filter(bool).map(lambda n: n / 4), min_size=1))
def test_a_contrast_survives_being_written(weights):
    assert parse_contrast(format_contrast(weights)) == weights


@given(st.sets(st.text("aAb _-ßé<1日", min_size=1, max_size=3), max_size=12))
def test_labels_are_plain_and_never_collide(given_names):
    labels = bids_labels(given_names).values()
    assert all(label.isascii() and label.isalnum() for label in labels)
    assert len({label.lower() for label in labels}) == len(given_names)
