"""`bayesbold-group` and `fit_group`, on maps of other software."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from scipy import ndimage

import bayesbold
from bayesbold.derivatives.reading import as_numbers, read_columns
from tests.support.datasets import group_command, save

SHAPE, AFFINE = (16, 16, 12), np.diag([3.0, 3, 3, 1])
BLOB = np.exp(-np.sum((np.indices(SHAPE).T - [5, 9, 6]) ** 2, axis=-1).T / 8)
AGES, PATIENTS = np.tile(np.linspace(20, 60, 12), 2), np.repeat([0, 1], 12)
FAST = ("--no-report", "--nprocs", "1")


def subject_maps(sizes=2.0, seed=0, count=24):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(count, *SHAPE)), (0, 1.2, 1.2, 1.2), mode="wrap"
    )
    return np.reshape(sizes, (-1, 1, 1, 1)) * BLOB + 0.5 * noise / noise.std()


def write(folder, maps, pattern="sub-{:02}/stats/cope1.nii"):
    return [save(folder / pattern.format(number), each, AFFINE) for number, each in enumerate(maps, 1)]


def analyse(folder, paths, *flags):
    outcome = group_command(*paths, "--out", folder / "out", *flags)
    assert outcome.code == 0, outcome.err
    return outcome


def result(folder, stat, label="mean", model="group", extension=".nii.gz"):
    path = folder / f"out/group_contrast-{label}_stat-{stat}_desc-{model}_statmap{extension}"
    return json.loads(path.read_text()) if extension == ".json" else nib.load(path).get_fdata()


def test_units_change_nothing_and_python_gives_the_commands_maps(tmp_path):
    paths = write(tmp_path / "a", maps := subject_maps())
    analyse(tmp_path / "a", paths, *FAST)
    analyse(tmp_path / "b", write(tmp_path / "b", 1024 * maps), *FAST)
    np.testing.assert_allclose(result(tmp_path / "b", "z"), result(tmp_path / "a", "z"), atol=0.05)
    assert (result(tmp_path / "a", "decision")[BLOB > 0.5] == 1).all()
    ours = bayesbold.fit_group([nib.load(path) for path in paths])["intercept"]
    np.testing.assert_allclose(ours.maps["z"].get_fdata(), result(tmp_path / "a", "z"), atol=1e-4)
    np.testing.assert_allclose(
        ours.classical["z"].get_fdata(), result(tmp_path / "a", "z", model="glm"), atol=1e-4
    )


def test_the_test_of_single_voxels_marks_nothing_far_from_the_effect_and_tables_its_statistic(tmp_path):
    analyse(tmp_path, write(tmp_path, subject_maps()), *FAST, "--decision", "calibrated")
    assert (result(tmp_path, "decision")[BLOB > 0.5] == 1).all()
    assert not result(tmp_path, "decision")[BLOB < 0.001].any()
    threshold = result(tmp_path, "z", extension=".json")["Decision"]["ZThreshold"]
    clusters = read_columns(tmp_path / "out/group_contrast-mean_desc-group_clusters.tsv")
    assert as_numbers(clusters["peak_testz"]).min() > threshold


def test_few_marks_lie_where_there_is_no_effect():
    """A cluster test also takes the noise that touches an area."""
    marks = 0
    for seed in range(12):
        images = [nib.Nifti1Image(each, AFFINE) for each in subject_maps(seed=seed)]
        marks += bayesbold.fit_group(images)["intercept"].maps["decision"].get_fdata() != 0
    assert marks[BLOB < 0.001].sum() < 0.1 * marks.sum()


@pytest.mark.parametrize("model", ["multiscale", "spatial"])
def test_intervals_cover_the_truth_in_smoothed_maps(model):
    covered = []
    for seed in range(6):
        images = [nib.Nifti1Image(each, AFFINE) for each in subject_maps(seed=seed)]
        maps = bayesbold.fit_group(images, model=model)["intercept"].maps
        covered.append(
            np.mean((maps["effect"].get_fdata() - 2 * BLOB) ** 2 < 1.96**2 * maps["variance"].get_fdata())
        )
    assert np.mean(covered) > 0.92


def test_groups_covariates_and_their_interaction_are_recovered(tmp_path):
    paths = write(tmp_path, subject_maps(1 + PATIENTS * (2 + 0.1 * (AGES - 40))))
    names = [f"sub-{number:02}" for number in range(1, 25)]
    table = pd.DataFrame(
        {"participant_id": names, "age": AGES, "group": np.where(PATIENTS, "patient", "control")}
    )
    table[::-1].to_csv(tmp_path / "people.tsv", sep="\t", index=False)
    flags = (
        "--participants",
        tmp_path / "people.tsv",
        "--set",
        "group.covariates=age*group",
        "--decision",
        "cluster",
    )
    analyse(tmp_path, paths[::-1], *flags, "--model", "sparse", "spatial")
    for label, size in {"": 2, "ByAge": 0.05, "ByGroupPatient": 2, "ByAgeXGroupPatient": 0.1}.items():
        effect, variance = (result(tmp_path, stat, f"mean{label}", "glm") for stat in ("effect", "variance"))
        kernel = ndimage.gaussian_filter(1.0 * (BLOB == 1), 1.2)
        # The sd of the blob's fitted height, in noise that this kernel has smoothed.
        error = (
            np.linalg.norm(ndimage.gaussian_filter(BLOB, 1.2))
            / np.linalg.norm(kernel)
            * variance.mean() ** 0.5
        )
        assert np.sum(effect * BLOB) == pytest.approx(size * np.sum(BLOB**2), abs=3.5 * error)
        assert result(tmp_path, "decision", f"mean{label}")[5, 9, 6] == 1
    sidecars = [result(tmp_path, "z", model=each, extension=".json") for each in ("group", "groupSpatial")]
    assert [(each["ModelDetails"]["SpatialModel"], each["Primary"]) for each in sidecars] == [
        ("sparse", True),
        ("spatial", False),
    ]
    subjects = read_columns(tmp_path / "out/group_contrast-meanByGroupPatient_desc-group_subjects.tsv")
    assert subjects["subject"] == names
    assert as_numbers(subjects["cluster_1"])[12:].mean() > 2 * as_numbers(subjects["cluster_1"])[:12].mean()
    assert "Each subject&#39;s effect" in (tmp_path / "out/report.html").read_text()


def test_sessions_are_contrasted_within_subjects(tmp_path):
    own = 5 * subject_maps(0, 1, 10)
    pre = write(tmp_path, own + subject_maps(0, 2, 10), "sub-{:02}_ses-01_con.nii")
    post = write(tmp_path, own + subject_maps(3, 3, 10), "sub-{:02}_ses-02_con.nii")
    assert "group.sessions" in group_command(*pre, *post, "--out", tmp_path / "out").error
    said = analyse(tmp_path, [*pre, *post[1:]], "--set", "group.sessions=02-01", *FAST).err
    assert "is missing for sub-01" in said
    assert result(tmp_path, "effect", "mean02Minus01", "glm")[5, 9, 6] == pytest.approx(3, abs=0.7)


def test_variances_are_matched_by_subject_and_weigh_it(tmp_path):
    maps, sds = subject_maps(0, count=10), np.array([30, *[1] * 9])[:, None, None, None]
    variances = write(tmp_path, 0.25 * sds**2 * np.ones(SHAPE), "sub-{:02}/stats/varcope1.nii")
    analyse(tmp_path, write(tmp_path, maps * sds), "--variances", *variances[::-1], *FAST)
    assert (
        np.corrcoef(result(tmp_path, "effect", model="glm").ravel(), maps[1:].mean(axis=0).ravel())[0, 1]
        > 0.99
    )


def test_odd_subjects_are_named_and_no_others(tmp_path):
    maps = subject_maps() + 0.5
    maps[2], maps[3] = 100 * maps[2], -maps[3]
    paths = write(tmp_path, maps)
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = SHAPE[0] - 1
    save(paths[1], maps[1, ::-1], AFFINE @ flip)
    analyse(tmp_path, paths, *FAST)
    grid, scale, far = result(tmp_path, "z", model="glm", extension=".json")["Warnings"]
    assert "sub-02/stats/cope1.nii: on another grid" in grid
    assert "The maps of sub-03 (" in scale
    assert "The maps of sub-04 lie far" in far
    np.testing.assert_allclose(result(tmp_path, "effect", model="glm"), maps.mean(axis=0), atol=1e-3)


def test_spms_older_pairs_with_nan_outside_are_read(tmp_path):
    maps, paths = subject_maps(count=8), [tmp_path / f"con_{number:04}.img" for number in range(8)]
    maps[:, :2] = np.nan
    for path, values in zip(paths, maps, strict=True):
        nib.AnalyzeImage(values.astype(np.float32), AFFINE).to_filename(path)
    assert "left and right are unknown" in analyse(tmp_path, paths, *FAST).err
    np.testing.assert_allclose(
        result(tmp_path, "effect", model="glm"), np.nan_to_num(maps.mean(axis=0)), atol=1e-5
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["{}/sub-01/stats/cope1.nii"], "both of sub-01"),
        (["{}/sub-09/stats/varcope1.nii"], "it is a variance"),
        (["{}/sub-09/stats/cope1.nii"], "no such file"),
        (["--variances", "{}/sub-01/stats/cope1.nii"], "8 effect maps and 1 variances"),
        (["--set", "group.covariates=age"], "--participants"),
        (["--set", "group.sessions=post-pre"], "no subject has all of the sessions"),
        (["--model", "dynamic"], "needs time series"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, more, message):
    paths = write(tmp_path, subject_maps(count=8))
    assert (
        message
        in group_command(*paths, *(each.format(tmp_path) for each in more), "--out", tmp_path / "out").error
    )


@pytest.mark.filterwarnings("ignore")
def test_the_classical_maps_of_real_subjects_are_nilearns(real_data):
    paths = sorted((real_data / "group_wager").glob("*.nii.gz"))
    success = pd.read_csv(real_data / "group_wager/participants.tsv", sep="\t")["Y_Reappraisal_Success"]
    design = pd.DataFrame({"intercept": 1.0, "success": success - success.mean()})
    images = [nib.load(path) for path in paths]
    mask = nib.Nifti1Image(
        np.all([np.nan_to_num(each.get_fdata()) != 0 for each in images], axis=0).astype(np.uint8),
        images[0].affine,
    )
    settings = {"sampler.draws": 4, "sampler.warmup": 0, "decision.surrogates": 99}
    ours = bayesbold.fit_group(paths, design, mask_img=mask, model="voxelwise", settings=settings)
    theirs = SecondLevelModel(mask_img=mask).fit(images, design_matrix=design)
    for name, each in ours.items():
        np.testing.assert_allclose(
            each.classical["z"].get_fdata(), theirs.compute_contrast(name).get_fdata(), atol=0.01
        )


@pytest.mark.parametrize("model", ["spatial", "sparse"])
@pytest.mark.parametrize("seed", range(3))
def test_four_subjects_cannot_reach_significance_however_strong_their_effect(model, seed):
    """Two of their 16 sign flips are the data again, so no true p is under 1/8."""
    maps = 0.5 * np.random.default_rng(seed).normal(size=(4, 12, 12, 12))
    maps[:, 3:9, 3:9, 3:9] += 4
    (result,) = bayesbold.fit_group(list(maps), model=model).values()
    assert result.metadata["Evidence"]["PValue"] > 0.05
    assert not result.maps["decision"].get_fdata().any()
