"""Subjects, variances, covariates and Stats Models that are not what they seem."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bayesbold import fit_group, fit_maps
from bayesbold.checks.copies import copied_maps
from bayesbold.checks.group_input import check_covariates, check_variances
from bayesbold.config.loading import load_config
from bayesbold.dataset.participants import read_covariates
from bayesbold.dataset.zmaps import declared_kind, read_statistic_map
from bayesbold.errors import DataError
from bayesbold.notices import collect_notices
from bayesbold.stats_models.nodes import read_later_nodes
from tests.group.test_effect_maps import AFFINE, FAST, SHAPE, analyse, result, subject_maps, write
from tests.support.datasets import group_command, save

SUBJECTS = [f"{number:02}" for number in range(1, 13)]
RUN = {"Level": "Run", "Name": "run"}


def images(maps):
    return [nib.Nifti1Image(values.astype(np.float32), AFFINE) for values in maps]


def codes(found):
    return [notice.code for notice in found.notices if notice.severity == "warning"]


@pytest.mark.parametrize("scale", [1, 3])
def test_a_subject_under_two_labels_counts_once(scale):
    maps = subject_maps(count=10)
    once = fit_group(images(maps))["intercept"]
    twice = fit_group(images([*maps, *(scale * maps[:3])]))["intercept"]
    assert "map 11 repeats map 1, map 12 repeats map 2, map 13 repeats map 3" in twice.warnings[0]
    np.testing.assert_allclose(twice.classical["z"].get_fdata(), once.classical["z"].get_fdata(), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_strong_common_effect_makes_no_twins_but_a_noisy_copy_is_one(seed):
    rng = np.random.default_rng(seed)
    maps = 20 * rng.normal(size=2000) + rng.normal(size=(8, 2000))
    assert copied_maps(maps) == {}
    assert copied_maps(np.vstack([maps, maps[2] + rng.normal(0, 0.03, 2000)])) == {8: 2}


def test_a_z_map_that_is_joined_with_itself_has_no_error_rate():
    z = np.random.default_rng(0).normal(size=SHAPE)
    found, _ = fit_maps(images([z, z]), model="mcar", settings={"sampler.draws": 8})
    assert "repeated_map" in codes(found)
    assert found.metadata["Decision"]["ErrorRate"] is None


def test_variances_of_another_scale_are_left_out():
    maps = images(subject_maps(count=12))
    found = fit_group(maps, variance_maps=images(np.full((12, *SHAPE), 30 * 0.25)))["intercept"]
    assert codes(found) == ["variances_of_another_scale"]
    without = fit_group(maps)["intercept"]
    np.testing.assert_array_equal(found.maps["decision"].get_fdata(), without.maps["decision"].get_fdata())


@pytest.mark.parametrize("count", [4, 30])
def test_true_variances_pass_however_they_differ(count):
    rng = np.random.default_rng(count)
    variances = np.exp(rng.normal(0, 2, (count, 1)) + rng.normal(0, 1, 1000))
    effects = 5 + np.sqrt(variances) * rng.normal(size=variances.shape)
    assert not check_variances(effects, variances, np.ones((count, 1)))
    assert check_variances(effects, 3 * variances, np.ones((count, 1)))


@pytest.mark.parametrize(("codes_at", "code"), [([4], -999), ([4, 7], 9999), ([], 0)])
def test_a_subject_that_alone_decides_a_slope_is_named(codes_at, code):
    scores = np.random.default_rng(0).normal(100, 15, 12)
    scores[codes_at] = code
    notices = check_covariates(SUBJECTS, {"score": scores - scores.mean(), "patient": np.eye(12)[0]})
    assert len(notices) == bool(codes_at)
    assert all(SUBJECTS[number] in notices[0].text for number in codes_at)


def covariates(folder, values, name="group", levels=None):
    table = folder / "participants.tsv"
    pd.DataFrame({"participant_id": [f"sub-{label}" for label in SUBJECTS], name: values}).to_csv(
        table, sep="\t", index=False
    )
    if levels:
        table.with_suffix(".json").write_text(json.dumps({name: {"Levels": levels}}))
    with collect_notices() as notices:
        columns = read_covariates(table, [name], SUBJECTS)
    return list(columns), [notice.severity for notice in notices]


@pytest.mark.parametrize("code", ["NA", "NaN", "#N/A"])
def test_other_softwares_missing_level_is_missing_unless_it_is_described(tmp_path, code):
    values = ["EU"] * 5 + ["Asia"] * 5 + [code] * 2
    with pytest.raises(DataError, match="'group' is missing for sub-11, sub-12"):
        covariates(tmp_path, values)
    assert len(covariates(tmp_path, values, levels={code: "North America"})[0]) == 2


def test_codes_are_groups_where_their_levels_say_so(tmp_path):
    assert covariates(tmp_path, [1, 2, 3] * 4) == (["group"], ["warning"])
    assert covariates(tmp_path, [1, 2, 3] * 4, "children") == (["children"], [])
    levels = {"1": "control", "2": {"Description": "patient"}, "3": "sibling"}
    assert covariates(tmp_path, [1, 2, 3] * 4, levels=levels) == (
        ["group patient", "group sibling"],
        ["note"],
    )
    assert covariates(tmp_path, [1, 2] * 6, levels=levels) == (["group"], [])


def test_a_list_of_columns_may_be_typed_with_commas():
    config = load_config(assignments=["group.covariates=age, sex", "design.modulators=['a,b']"])
    assert config.group.covariates == ["age", "sex"]
    assert config.design.modulators == ["a,b"]


def test_one_file_may_hold_all_maps(tmp_path):
    ages = np.linspace(20, 60, 12)
    maps = subject_maps(ages / 20, count=12)
    variances = np.full_like(maps, 0.2)
    table = tmp_path / "participants.tsv"
    pd.DataFrame({"participant_id": SUBJECTS, "age": ages}).to_csv(table, sep="\t", index=False)
    flags = (*FAST, "--participants", table, "--set", "group.covariates=age", "--variances")
    analyse(tmp_path / "a", write(tmp_path, maps), *flags, *write(tmp_path, variances, "sub-{:02}/var.nii"))
    stack, stacked_variances = (
        save(tmp_path / name, np.moveaxis(values, 0, -1), AFFINE)
        for name, values in (("all.nii.gz", maps), ("var.nii.gz", variances))
    )
    assert "in the order of the rows" in analyse(tmp_path / "b", [stack], *flags, stacked_variances).err
    np.testing.assert_array_equal(
        result(tmp_path / "b", "z", "meanByAge"), result(tmp_path / "a", "z", "meanByAge")
    )
    from_stack, from_list = (
        fit_group(given)["intercept"].maps["z"].get_fdata() for given in (stack, images(maps))
    )
    np.testing.assert_array_equal(from_stack, from_list)
    refusal = group_command(stack, "--out", tmp_path / "c", "--variances", tmp_path / "sub-01/var.nii").error
    assert "one file of as many volumes" in refusal


@pytest.mark.parametrize(
    ("level", "part", "named", "still_runs"),
    [
        ("Dataset", {"Model": {"X": [1], "Options": {"Mask": {"desc": "gm"}}}}, "Model.Options.Mask", True),
        ("Dataset", {"Model": {"X": [1], "Software": {"SPM": {}}}}, "Model.Software", True),
        ("Dataset", {"DummyContrasts": {"Test": "F"}}, "DummyContrasts are of type F", False),
        ("Subject", {"Transformations": {"Instructions": [{"Name": "Scale", "Input": "x"}]}}, "Scale", False),
    ],
)
def test_what_a_later_node_cannot_do_is_named(level, part, named, still_runs):
    nodes = [RUN, {"Level": level, "Name": "odd", **part}]
    nodes += [{"Level": "Dataset", "Name": "last"}] * (level == "Subject")
    later = read_later_nodes({"Nodes": nodes}, RUN)
    assert named in later.refusals[0]
    assert bool(later.groups) == still_runs


def test_a_groupby_without_contrast_is_remembered_for_its_warning():
    nodes = [
        RUN,
        {"Level": "Subject", "Name": "own", "GroupBy": ["subject", "task"]},
        {"Level": "Dataset", "Name": "all"},
    ]
    (group,) = read_later_nodes({"Nodes": nodes}, RUN).groups
    assert group.asks_to_pool == {"contrast"}


def test_a_t_map_that_says_f_is_asked_for_its_degrees_of_freedom():
    image = nib.Nifti1Image(np.random.default_rng(0).standard_t(40, SHAPE).astype(np.float32), AFFINE)
    image.header.set_intent("f test", (3, 40))
    with pytest.raises(DataError, match="--dof"):
        read_statistic_map(image, "cut.nii", None)
    assert read_statistic_map(image, "cut.nii", 40).dof == 40
    image.header.set_intent("z score")
    assert declared_kind(image, 0) == ("Z", None)
