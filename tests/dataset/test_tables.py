import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbold.config.sections import DesignConfig
from bayesbold.dataset.confounds import choose_confounds, compcor_columns, read_confounds
from bayesbold.dataset.events import read_events, stimuli_of
from bayesbold.dataset.participants import read_covariates
from bayesbold.dataset.tables import read_table
from bayesbold.errors import BayesBoldError, DataError
from bayesbold.notices import collect_notices

CLEAN = "onset\tduration\ttrial_type\n1.5\t2\tgröße\n12.25\t0.5\tleft hand\n30\t2\tNA\n"
ENCODED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
}
ODD = {
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "decimal commas": CLEAN.replace(".", ",").encode(),
    "capitals": CLEAN.replace("onset\tduration\ttrial_type", "Onset\tDURATION\tTrial Type").encode(),
    "padding": CLEAN.replace("\t", " \t ").encode(),
    "blank rows": CLEAN.replace("\n", "\n\t\t\n\n").encode(),
    "title": ("Run 1, exported\n\n" + CLEAN).encode(),
}


def read(tmp_path, content, **settings):
    path = tmp_path / "x_events.tsv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    config = DesignConfig(**settings)
    with collect_notices() as warnings:
        stimuli = stimuli_of(read_events(path, config.condition_column, 100.0), config)
    return {name: np.array(list(vars(each).values())).T.tolist() for name, each in stimuli.items()}, " ".join(
        notice.text for notice in warnings
    )


def test_a_clean_file_is_read_without_a_warning(tmp_path):
    assert read(tmp_path, CLEAN) == (
        {"NA": [[30, 2, 1]], "größe": [[1.5, 2, 1]], "left hand": [[12.25, 0.5, 1]]},
        "",
    )


@pytest.mark.parametrize("kind", ENCODED)
def test_another_encoding_gives_the_same_events_and_no_warning(tmp_path, kind):
    assert read(tmp_path, ENCODED[kind]) == read(tmp_path, CLEAN)


@pytest.mark.parametrize("name", ["δ", "père", "ÄÖÜ", "£5", "左手", "правая", "x²"])
@pytest.mark.parametrize("rows", [1, 2, 12])
def test_a_name_in_utf_8_is_never_taken_for_another_encoding(tmp_path, name, rows):
    text = "onset\tduration\ttrial_type\n" + "".join(f"{7.5 * row}\t2\t{name}\n" for row in range(rows))
    assert list(read(tmp_path, text)[0]) == [name]


@pytest.mark.parametrize(
    ("cells", "sizes", "said"),
    [
        ("2 -1 0.5 3", {"a": [2, -1, 0.5], "b": [3]}, "scales each event's response"),
        ("1 1 1 1", {"a": [1, 1, 1], "b": [1]}, None),
        ("2 4 3 n/a", {"a": [2, 4, 3], "b": [1]}, "scales each event's response"),
        (
            "2 n/a 4 1",
            {"a": [2, 3, 4], "b": [1]},
            "line 3 has no modulation; it is taken as its condition's mean, 3",
        ),
        ("2 1 1 0", {"a": [2, 1, 1]}, "every event of 'b' has a modulation of 0"),
        ("AM FM AM FM", {"a": [1, 1, 1], "b": [1]}, None),
    ],
)
def test_a_column_modulation_scales_each_event(tmp_path, cells, sizes, said):
    rows = (
        f"{10 * row}\t2\t{name}\t{cell}\n"
        for row, (name, cell) in enumerate(zip("aaab", cells.split(), strict=True))
    )
    events, notices = read(tmp_path, "onset\tduration\ttrial_type\tmodulation\n" + "".join(rows))
    assert {name: [size for *_, size in own] for name, own in events.items()} == sizes
    assert said in notices if said else not notices


def test_a_modulation_that_is_named_as_a_modulator_is_not_applied_twice(tmp_path):
    text = "onset\tduration\ttrial_type\tmodulation\n1\t2\ta\t3\n9\t2\ta\t7\n"
    assert read(tmp_path, text, modulators=["modulation"]) == (
        {"a": [[1, 2, 1], [9, 2, 1]], "a_x_modulation": [[1, 2, -2], [9, 2, 2]]},
        "",
    )
    with pytest.raises(DataError, match="line 3: modulation '7x' is not a number"):
        read(tmp_path, text.replace("7", "7x"))


@pytest.mark.parametrize("kind", ODD)
def test_an_odd_file_gives_the_same_events_and_a_warning(tmp_path, kind):
    events, warnings = read(tmp_path, ODD[kind])
    assert events == read(tmp_path, CLEAN)[0]
    assert "x_events.tsv is not a plain BIDS table" in warnings


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,234\t2\ta\n", "line 2: onset '1,234' could be a decimal or thousands"),
        ("1.5\t2,5\ta\n", "line 2: duration '2,5'"),
        ("1_0\t2\ta\n", "'1_0' is not a number"),
        ("1\t2\n", "line 2: 2 cells, under a header of 3"),
        ("1\t-2\ta\n", "line 2: a duration is negative"),
        ("", "it has no events"),
        ("10000\t2\ta\n20000\t2\ta\n50\t2\ta\n", "milliseconds"),
        ("10\t2000\ta\n20\t2000\ta\n", "milliseconds"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(tmp_path, rows, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, "onset\tduration\ttrial_type\n" + rows)


@pytest.mark.parametrize(
    ("rows", "events", "warning"),
    [
        ("n/a\t2\ta\n5\t2\ta\n", {"a": [[5, 2, 1]]}, "line 2 has no onset and is left out"),
        (
            "1\tn/a\ta\n5\t3\ta\n",
            {"a": [[1, 3, 1], [5, 3, 1]]},
            "line 2 has no duration; it is taken as its condition's median, 3 s",
        ),
        ("1\tn/a\ta\n", {"a": [[1, 0, 1]]}, "taken as an impulse"),
        ("1\t2\tn/a\n5\t2\ta\n", {"a": [[5, 2, 1]]}, "line 2 has no condition"),
        ("1\t2\tn/a\n", {"events": [[1, 2, 1]]}, "all rows are pooled"),
        ("1\t2\ta\n1\t2\ta\n", {"a": [[1, 2, 1]]}, "line 3 repeats an event exactly, which counts once"),
        ("1\t2\ta\n1.0\t2\ta\n1\t2\tb\n", {"a": [[1, 2, 1]], "b": [[1, 2, 1]]}, "line 3 repeats"),
        ("1\t2\ta\n5\t2\ta\n101\t2\ta\n", {"a": [[1, 2, 1], [5, 2, 1]]}, "line 4 starts after the run's end"),
    ],
)
def test_each_rule_for_a_row_is_stated(tmp_path, rows, events, warning):
    found, warnings = read(tmp_path, "onset\tduration\ttrial_type\n" + rows)
    assert found == events
    assert warning in warnings


def test_an_option_names_the_column_of_conditions(tmp_path):
    text = "onset\tduration\tkind\n1\t2\ta\n"
    assert "pooled" in read(tmp_path, text)[1]
    assert read(tmp_path, text, condition_column="kind") == ({"a": [[1, 2, 1]]}, "")
    with pytest.raises(DataError, match="no column 'knd'"):
        read(tmp_path, text, condition_column="knd")


def test_a_trial_without_its_modulator_stays_in_the_main_regressor(tmp_path):
    text = "onset\tduration\ttrial_type\trt\n1\t2\ta\t3\n5\t2\ta\tn/a\n9\t2\ta\t7\n"
    assert read(tmp_path, text, modulators=["rt"])[0] == {
        "a": [[1, 2, 1], [5, 2, 1], [9, 2, 1]],
        "a_x_rt": [[1, 2, -2], [9, 2, 2]],
    }


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=5),
    st.sampled_from("\t,;"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_numbers_survive_any_separator(tmp_path_factory, values, separator, encoding):
    path = tmp_path_factory.getbasetemp() / "numbers.tsv"
    path.write_text("".join(f"{each}{separator}x\n" for each in ["a", *values]), encoding=encoding)
    assert read_table(path).numbers("a") == values


@given(st.binary(max_size=40) | st.text('onset\tduration,;"\n\r1.5 n/a', max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_our_own_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.tsv"
    path.write_bytes(b"onset\tduration\n" + content)
    try:
        table, message = read_table(path, ["onset"]), ""
    except BayesBoldError as error:
        table, message = None, str(error)
    assert len(table.texts("onset")) == len(table.lines) if table else message.startswith(str(path))


@pytest.mark.parametrize(
    "name", ["test-v21_desc-confounds_timeseries.tsv", "test_desc-confounds_regressors.tsv"]
)
def test_strategies_on_real_confounds(real_data, name):
    with collect_notices() as warnings:
        table = read_confounds(real_data / "fmriprep_confounds" / name, 30)
        compcor = compcor_columns(table, real_data / "fmriprep_confounds" / name)
        chosen = choose_confounds(
            table, ["motion24", "wm_csf", *compcor, "scrub", "framewise_displacement"], name
        )
    assert {"rot_z_derivative1_power2", "csf", "a_comp_cor_04", "cosine00"} <= set(chosen)
    assert chosen["framewise_displacement"][0] == pytest.approx(np.nanmean(table["framewise_displacement"]))
    assert not warnings
    ours = choose_confounds({"rot_z": table["rot_z"]}, ["rot_z_derivative1_power2"], name)
    np.testing.assert_allclose(
        ours["rot_z_derivative1_power2"][2:], chosen["rot_z_derivative1_power2"][2:], rtol=1e-4
    )


@pytest.mark.parametrize(
    "masks", [["CSF"] * 4 + ["WM"] * 8 + ["combined"] * 100, ["combined"] * 7 + ["CSF"] * 3]
)
def test_compcor_takes_the_combined_masks_first_components(tmp_path, masks):
    about = {f"a_comp_cor_{number:02}": {"Mask": mask} for number, mask in enumerate(masks)}
    (tmp_path / "c.json").write_text(json.dumps(about))
    first = masks.index("combined")
    assert compcor_columns(dict.fromkeys(about), tmp_path / "c.tsv")[:-1] == list(about)[first : first + 6]


@pytest.mark.parametrize(
    ("pattern", "numbers"),
    [("a_comp_cor_0[0-5]", range(6)), ("a_comp_cor_1?", [10, 11]), ("*_0[!0-7]", [8, 9])],
)
def test_patterns_match_as_in_a_shell(pattern, numbers):
    table = {f"a_comp_cor_{number:02}": np.ones(3) for number in range(12)}
    assert list(choose_confounds(table, [pattern], "c.tsv")) == [
        f"a_comp_cor_{number:02}" for number in numbers
    ]


def test_confounds_of_a_wrong_length_or_name_are_refused(real_data):
    path = real_data / "fmriprep_confounds" / "test_desc-confounds_regressors.tsv"
    with pytest.raises(DataError, match="30 rows for 31 volumes"):
        read_confounds(path, 31)
    with pytest.raises(DataError, match="no confound 'white_mater'; is it 'white_matter'"):
        choose_confounds(read_confounds(path, 30), ["white_mater"], path.name)


def test_a_file_in_two_encodings_is_refused(tmp_path):
    with pytest.raises(DataError, match="not text in one known encoding"):
        read(tmp_path, CLEAN.encode() + "40\t2\tgröße\n".encode("cp1252"))


def test_remarks_among_confounds_are_passed_over(tmp_path):
    (tmp_path / "c.tsv").write_text("CSF\tRemarks\n1.5\tchecked\n2\t\n")
    assert {name: list(each) for name, each in read_confounds(tmp_path / "c.tsv", 2).items()} == {
        "csf": [1.5, 2]
    }


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("31 40 89+ 22", "'89\\+' is not a number"),
        ("31 40 n/a 22", "missing for sub-2"),
        ("a a b b.", "only one subject"),
        ("a A b b", "only in case"),
    ],
)
def test_a_slip_in_a_covariate_is_refused(tmp_path, cells, message):
    rows = [f"sub-{number}\t{cell}\n" for number, cell in enumerate(cells.split())]
    (tmp_path / "participants.tsv").write_text("participant_id\tx\n" + "".join(rows))
    with pytest.raises(DataError, match=message):
        read_covariates(tmp_path / "participants.tsv", ["x"], list("0123"))
