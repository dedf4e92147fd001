"""The group takes the subjects' refined estimates, and never mixes them with plain ones."""

import json
import shutil

import nibabel as nib
import pytest

from tests.support import scenes
from tests.support.datasets import Study, group_command
from tests.support.fmriprep import add_preprocessed
from tests.support.scenes import LEFT, add_run, codes, response

FLAGS = ("--model", "voxelwise", "--draws", "8")
BOTH_OFF = ("--set", "design.learn_latency=false", "--set", "design.shared_noise=false")


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    """Five subjects who respond by 2%, 5 s late."""
    study = Study(tmp_path_factory.mktemp("late"))
    for number in range(1, 6):
        stem = f"sub-{number:02}_task-hands"
        bold = scenes.bold((2.0 * LEFT, response(late=5)), seed=number)
        prepared = add_preprocessed(add_run(study, stem=stem), stem, bold, affine=scenes.GRID.affine)
    study.analyse("--derivatives", prepared, *FLAGS)
    return study


@pytest.fixture
def study(analysed, tmp_path):
    study = Study(tmp_path)
    study.raw = analysed.raw
    shutil.copytree(analysed.out, study.out)
    return study


def group_result(study):
    study.analyse(*FLAGS, level="group")
    (path,) = study.out.glob("group/*_stat-effect_desc-glm_statmap.json")
    effect = nib.load(path.with_suffix(".nii.gz")).get_fdata()
    return json.loads(path.read_text()), effect[LEFT].mean()


def test_the_group_takes_the_refined_estimates(study):
    sidecar, effect = group_result(study)
    assert all("desc-refined" in source for source in sidecar["Sources"])
    assert effect == pytest.approx(2, rel=0.07)


def test_one_plain_subject_makes_all_plain_with_a_warning(study, analysed):
    """Its earlier refined result is still there, but came from other options."""
    prepared = analysed.folder / "fmriprep"
    study.analyse("--derivatives", prepared, *FLAGS, *BOTH_OFF, "--participant-label", "02", "--overwrite")
    sidecar, effect = group_result(study)
    assert all("desc-glm" in source for source in sidecar["Sources"])
    assert "plain_group_estimates" in codes(sidecar)
    assert "The results of sub-02 have no refined estimate" in " ".join(sidecar["Warnings"])
    assert effect < 1.6


def test_a_subject_with_one_step_alone_is_named(study, analysed):
    flags = ("--set", "design.shared_noise=false", "--participant-label", "03", "--overwrite")
    study.analyse("--derivatives", analysed.folder / "fmriprep", *FLAGS, *flags)
    sidecar, _ = group_result(study)
    (text,) = [notice["Text"] for notice in sidecar["Notices"] if notice["Code"] == "unevenly_refined"]
    assert "of sub-03 differ" in text


def test_the_plain_estimates_must_exclude_an_effect_too(study):
    """As if taking out the shared noise had taken all of the signal."""
    for path in study.out.glob("sub-*/func/*_stat-effect_desc-refined_statmap.nii.gz"):
        image = nib.load(path)
        effect = image.get_fdata() - 2.0 * LEFT
        nib.Nifti1Image(effect, image.affine, image.header).to_filename(path)
    group_result(study)
    is_ruled_out = nib.load(next(study.out.glob("group/*_stat-ruledout_*.nii.gz"))).get_fdata() == 1
    assert not is_ruled_out[LEFT].any()
    assert is_ruled_out[scenes.BRAIN & ~LEFT].mean() > 0.8


def test_a_list_of_plain_and_refined_maps_gets_a_warning(analysed, tmp_path):
    maps = [
        next(analysed.out.glob(f"sub-0{number}/func/*_stat-effect_desc-{fit}_statmap.nii.gz"))
        for number, fit in enumerate(["glm", *["refined"] * 4], 1)
    ]
    outcome = group_command(*maps, "--out", tmp_path, "--no-report", *FLAGS)
    assert "the maps are of different fits: glm, refined" in outcome.err
