"""Columns of participants.tsv whose levels are spelt in several ways, or look like numbers."""

import numpy as np
import pytest

from bayesbold.dataset.participants import read_covariates
from bayesbold.errors import DataError
from bayesbold.notices import collect_notices


def read(folder, column, cells, selected=None):
    rows = "".join(f"sub-{number}\t{cell}\n" for number, cell in enumerate(cells))
    (folder / "participants.tsv").write_text(f"participant_id\t{column}\n{rows}")
    subjects = [str(number) for number in range(selected or len(cells))]
    return read_covariates(folder / "participants.tsv", [column], subjects)


@pytest.mark.parametrize(
    ("column", "cells", "name"),
    [
        ("sex", ["F", "M", "female", "male"], "sex M"),
        ("sex", ["f", "m", "FEMALE", "Male"], "sex m"),
        ("handedness", ["L", "R", "left", "right"], "handedness R"),
        ("scanner", ["3T", "7T", "3T", "7T"], "scanner 7T"),
        ("site", ["01", "02", "01", "02"], "site 02"),
        ("dose", ["10mg", "20mg", "10mg", "20mg"], "dose 20mg"),
    ],
)
def test_two_levels_give_one_column(tmp_path, column, cells, name):
    assert {key: list(each) for key, each in read(tmp_path, column, cells).items()} == {
        name: [-0.5, 0.5, -0.5, 0.5]
    }


def test_near_twins_are_named(tmp_path):
    with collect_notices() as warnings:
        read(tmp_path, "group", ["control", "control.", "patient"] * 2)
    assert "'control', 'control.' differ only" in warnings[0].text


def test_a_capped_age_counts_only_if_its_subject_is_selected(tmp_path):
    ages = ["20", "30", "40", "89+"]
    np.testing.assert_allclose(read(tmp_path, "age", ages, selected=3)["age"], [-10, 0, 10])
    with pytest.raises(DataError, match=r"89\+"):
        read(tmp_path, "age", ages)
