"""Runs, masks and atlases that do not lie where their files say."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.checks.atlas import checked_names
from bayesbold.config.schema import Config
from bayesbold.dataset.atlas_tables import atlas_table
from bayesbold.dataset.fmriprep import preprocessed_run
from bayesbold.dataset.images import Grid, Volume
from bayesbold.dataset.index import find_runs
from bayesbold.demo.simulation import centred_grid
from bayesbold.errors import DataError
from bayesbold.notices import collect_notices
from bayesbold.preprocess.registrations import Registrations, T1wImage
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.stored_transforms import read_transform
from bayesbold.space.templates import forget_if_broken, is_whole, templateflow_home
from bayesbold.space.warp import values_at, world_points
from tests.support.datasets import events_text, save
from tests.support.fmriprep import SPACE, add_preprocessed
from tests.support.scenes import BLOCKS, GRID, LEFT, STILL, VOLUMES, codes, response

FAST = ("--model", "voxelwise", "--set", "design.learn_latency=false", "design.shared_noise=false")
FINE = centred_grid((52, 56, 42), 2.0)
CENTRE = np.array([-22.0, 0, 6])
HALF_A_VOXEL = 2.0
LPS = np.array([-1, -1, 1])
_FOLDS = ndimage.gaussian_filter(np.random.default_rng(5).normal(size=FINE.shape), 1.8)
_FOLDS = (_FOLDS + 0.4 * _FOLDS[::-1]) / _FOLDS.std()


def shifted(*millimetres):
    return rigid_matrix(np.array([*millimetres, 0, 0, 0.0]), np.zeros(3))


def head(grid, pose=None, contrast=0.1):
    """Its folds are partly symmetric, as a brain's are."""
    points = world_points(grid) if pose is None else apply_affine(np.linalg.inv(pose), world_points(grid))
    inside = 1 / (1 + np.exp(25 * (np.linalg.norm(points / (40, 44, 30), axis=1) - 1).clip(-2, 2)))
    return (20 + 800 * inside * (1 + contrast * values_at(_FOLDS, FINE, points, order=1))).reshape(grid.shape)


def ball(grid, centre, radius=9):
    return (np.linalg.norm(world_points(grid) - centre, axis=1) <= radius).reshape(grid.shape)


def bold(pose=None, seed=0):
    area = ball(GRID, CENTRE if pose is None else apply_affine(pose, CENTRE))
    noise = np.random.default_rng(seed).normal(size=(*GRID.shape, VOLUMES))
    return head(GRID, pose)[..., None] * (1 + (2 * area[..., None] * response() + noise) / 100)


def add(study, values=None, stem="sub-01_task-hands"):
    return study.add(stem, bold() if values is None else values, events_text({"left": BLOCKS}), GRID.affine)


def add_t1w(study, name="anat/sub-01_T1w.nii"):
    return save(study.raw / "sub-01" / name, head(FINE, contrast=-0.15), FINE.affine)


def registered(values, affine=GRID.affine):
    """Where the T1w image's left area lies in the run, and the codes of the notices."""
    epi = Volume(values.astype(np.float32), Grid(values.shape, affine))
    t1w = T1wImage(None, Volume(head(FINE, contrast=-0.15).astype(np.float32), FINE))
    with collect_notices() as notices:
        warp = Registrations(epi, values > 400, t1w=t1w).from_t1w_image()
    return warp(CENTRE[None])[0], [notice.code for notice in notices]


def test_a_run_that_lies_as_it_should_gets_no_notice():
    place, found = registered(head(GRID, shifted(3, -4, 2)))
    assert place == pytest.approx(CENTRE + np.array([3, -4, 2]), abs=1)
    assert not found


@pytest.mark.parametrize("axis", range(3))
def test_a_mirror_image_is_told_along_any_axis(axis):
    assert "mirrored_run" in registered(np.flip(head(GRID), axis))[1]


@pytest.mark.parametrize("angles", [(1, 0, 0), (0, 0, 2), (0, -1, 1)])
def test_a_turn_through_right_angles_is_undone(angles):
    turn = rigid_matrix(np.append(np.zeros(3), np.pi / 2 * np.array(angles)), np.zeros(3))
    place, found = registered(head(GRID), turn @ GRID.affine)
    assert place == pytest.approx(apply_affine(turn, CENTRE), abs=1.5)
    assert found == ["turned_run"]


def test_a_mirrored_run_of_fmripreps_rules_nothing_out(study):
    root = add_preprocessed(add(study), "sub-01_task-hands", bold()[::-1], "space-T1w", affine=GRID.affine)
    save(root / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz", head(FINE, contrast=-0.15), FINE.affine)
    study.analyse(*FAST, "--derivatives", root)
    sidecar = study.sidecar(model="voxelwise", stem="sub-01_task-hands_space-T1w")
    assert codes(sidecar) == ["mirrored_run"]
    assert sidecar["Decision"]["RuledOut"] == 0


def test_one_mirrored_run_of_two_is_named(study):
    add(study, stem="sub-01_task-hands_run-1")
    add(study, bold(seed=1)[::-1], "sub-01_task-hands_run-2").analyse(*FAST)
    assert "The mirror image of sub-01_task-hands_run-2" in study.warnings()


@pytest.mark.parametrize("millimetres", [0, 8])
def test_sessions_with_their_own_t1w_space_are_aligned(study, millimetres):
    for seed, pose in enumerate((None, shifted(0, millimetres, 0))):
        stem = f"sub-01_ses-{seed}_task-hands"
        root = add_preprocessed(
            add(study, stem=stem), stem, bold(pose, seed), "space-T1w", affine=GRID.affine
        )
    study.analyse(*FAST, "--derivatives", root, "--combine", "ses")
    stem = "sub-01_task-hands_space-T1w"
    assert study.map(stem=stem)[LEFT].mean() == pytest.approx(2, abs=0.15)
    assert ("sessions_aligned" in codes(study.sidecar(stem=stem), "note")) == bool(millimetres)


def gap(study, stem="sub-01_task-hands"):
    table = study.table("contrast-left_desc-voxelwise_clusters.tsv", stem)
    return float(table["lesion_distance_mm"][0]) if "lesion_distance_mm" in table else None


@pytest.mark.parametrize("name", ["sub-01_label-lesion_mask.nii", "sub-01/anat/lesion.nii"])
def test_a_lesion_serves_the_subject_that_it_names(study, name):
    add(add(study), stem="sub-02_task-hands")
    lesion = save(study.folder / name, ball(GRID, (-22, 16, 6)), GRID.affine)
    study.analyse(*FAST, *STILL, "--lesion-mask", lesion)
    assert gap(study) == 0
    assert gap(study, "sub-02_task-hands") is None
    assert codes(study.sidecar(stem="sub-02_task-hands")) == ["image_of_another_subject"]


@pytest.mark.parametrize("is_in_dataset", [True, False])
def test_a_lesion_moves_with_the_scan_that_it_was_drawn_on(study, is_in_dataset):
    add_t1w(add(study))
    flair = Grid((60, 66, 22), np.diag([1.0, 1, 2, 1]) @ centred_grid((60, 66, 22), 1.9).affine)
    if is_in_dataset:
        save(study.raw / "sub-01/anat/sub-01_FLAIR.nii", head(flair, shifted(0, 12, 0)), flair.affine)
    # An editor has cropped the mask, and turned one of its axes round.
    mask = nib.Nifti1Image(ball(flair, (-22, 28, 6)).astype(np.uint8), flair.affine).slicer[40:2:-1, 20:]
    mask.to_filename(lesion := study.folder / "sub-01_label-lesion_mask.nii")
    study.analyse(*FAST, *STILL, "--lesion-mask", lesion)
    if is_in_dataset:
        assert gap(study) == 0
        assert not codes(study.sidecar())
    else:
        assert codes(study.sidecar()) == ["assumed_space"]


@pytest.mark.parametrize(
    ("names", "severity"),
    [
        (["ses-a/anat/sub-01_ses-a_T1w.nii", "ses-c/anat/sub-01_ses-c_T1w.nii"], "warning"),
        (["ses-a/anat/sub-01_ses-a_T1w.nii"], "note"),
        (["ses-b/anat/sub-01_ses-b_T1w.nii", "ses-b/anat/sub-01_ses-b_ce-gad_T1w.nii"], "note"),
    ],
)
def test_the_choice_of_a_t1w_image_is_told(study, names, severity):
    stem = "sub-01_ses-b_task-hands"
    first, *others = (add_t1w(add(study, stem=stem), name) for name in names)
    study.analyse(*FAST, *STILL)
    (notice,) = [own for own in study.sidecar(stem=stem)["Notices"] if own["Code"] == "t1w_chosen"]
    assert notice["Severity"] == severity
    assert notice["Text"].startswith(f"The T1w image is {first.name}")
    assert ("--bids-filter-file" in notice["Text"]) == bool(others)


def write_transform(path):
    """ITK's own composite of a bump and an affine, as ANTs stores it; and the function by which ITK moves points."""
    axes = np.meshgrid(*[np.arange(-70, 71, 5.0)] * 3, indexing="ij")
    bump = 5 * np.exp(-sum(axis**2 for axis in axes) / (2 * 35**2))
    field = sitk.GetImageFromArray(np.stack([0.3 * bump, -bump, 0.5 * bump], axis=-1), isVector=True)
    field.SetSpacing((5.0, 5.0, 5.0))
    field.SetOrigin((70.0, 70.0, -70.0))
    field.SetDirection(np.diag(LPS).ravel().astype(float))
    affine = sitk.AffineTransform([1.05, 0.04, 0, -0.04, 0.95, 0.02, 0, -0.02, 1], (2, -11, 3), (4, 5, -6))
    composite = sitk.CompositeTransform([affine, sitk.DisplacementFieldTransform(field)])
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteTransform(composite, str(path))
    return lambda points: (
        LPS * np.array([composite.TransformPoint(point) for point in (LPS * points).tolist()])
    )


def test_a_stored_transform_moves_points_as_itk_does(tmp_path):
    itk = write_transform(path := tmp_path / f"sub-01/anat/sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5")
    points = np.random.default_rng(0).uniform(-30, 30, (50, 3))
    warp = read_transform(path, GRID)
    np.testing.assert_allclose(warp.inverse(points), itk(points), atol=0.1)
    np.testing.assert_allclose(warp(itk(points)), points, atol=0.1)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(DataError, match=r"xfm\.h5: the transform is damaged"):
        read_transform(path, GRID)


@pytest.mark.parametrize(("own", "other"), [(SPACE, "T1w"), ("T1w", SPACE)])
def test_fmripreps_transforms_bring_a_lesion_and_an_atlas_to_the_run(study, own, other):
    root = add_preprocessed(add(study), "sub-01_task-hands", bold(), f"space-{own}", affine=GRID.affine)
    itk = write_transform(root / f"sub-01/anat/sub-01_from-{other}_to-{own}_mode-image_xfm.h5")
    area, beside = itk(np.array([CENTRE, (-22, -24, 6)]))
    lesion = save(study.folder / f"space-{other}_lesion.nii", ball(FINE, beside, 6), FINE.affine)
    atlas = save(study.folder / f"space-{other}_dseg.nii", 1 + ball(FINE, area, 11), FINE.affine)
    study.analyse(*FAST, "--derivatives", root, "--lesion-mask", lesion, "--atlas", atlas)
    stem = f"sub-01_task-hands_space-{own}"
    placed = nib.load(study.path("desc-lesion_mask.nii.gz", stem, study.out))
    centre = apply_affine(placed.affine, np.argwhere(placed.get_fdata()).mean(axis=0))
    assert centre == pytest.approx((-22, -24, 6), abs=HALF_A_VOXEL)
    assert study.table("contrast-left_desc-voxelwise_clusters.tsv", stem)["region"][0] == "2"


def test_a_lesion_on_another_scan_reaches_a_normalised_run(study):
    root = add_preprocessed(add(study), "sub-01_task-hands", bold(), f"space-{SPACE}", affine=GRID.affine)
    itk = write_transform(root / f"sub-01/anat/sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5")
    pose = shifted(*itk(np.zeros((1, 3)))[0])
    whole = centred_grid((56, 68, 46), 2.0)
    save(root / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz", head(whole, pose, -0.15), whole.affine)
    flair = centred_grid((50, 60, 40), 2.2)
    save(study.raw / "sub-01/anat/sub-01_FLAIR.nii", head(flair, shifted(0, -9, 0) @ pose), flair.affine)
    (drawn,) = apply_affine(shifted(0, -9, 0), itk(np.array([(10.0, -12, 0)])))
    lesion = save(study.folder / "lesion.nii", ball(flair, drawn, 7), flair.affine)
    study.analyse(*FAST, "--derivatives", root, "--lesion-mask", lesion)
    placed = nib.load(study.path("desc-lesion_mask.nii.gz", f"sub-01_task-hands_space-{SPACE}", study.out))
    centre = apply_affine(placed.affine, np.argwhere(placed.get_fdata()).mean(axis=0))
    assert centre == pytest.approx((10, -12, 0), abs=HALF_A_VOXEL)


def test_anatomy_and_transforms_are_those_of_the_runs_cohort(study):
    root = add_preprocessed(study.add(), "sub-01_task-hands", space="space-MNIInfant_cohort-2")
    for cohort in (1, 2):
        save(
            root / f"sub-01/anat/sub-01_space-MNIInfant_cohort-{cohort}_desc-preproc_T1w.nii.gz",
            np.ones((2, 2, 2)),
        )
        (root / f"sub-01/anat/sub-01_from-T1w_to-MNIInfant+{cohort}_mode-image_xfm.h5").touch()
    run = preprocessed_run(find_runs(study.raw, "01", Config().selection)[0], root, "native")
    assert "cohort-2" in run.anatomy.name
    assert "MNIInfant+2" in run.preprocessed.transforms["T1w"].name


@pytest.mark.parametrize(
    ("names", "first_name", "severities"),
    [
        ({1: "motor", 2: "frontal"}, "motor", []),
        ({0: "Background", 1: "motor", 2: "frontal", 3: "pons"}, "motor", []),
        ({0: "motor", 1: "frontal"}, "motor", ["warning"]),
        ({0: "motor", 1: "frontal", 2: "pons"}, "frontal", ["warning"]),
        ({1: "motor"}, "motor", ["note"]),
        ({1: "motor", 1002: "frontal"}, "motor", ["warning"]),
    ],
)
def test_an_atlases_table_is_held_against_its_labels(names, first_name, severities):
    used, notices = checked_names(names, [1, 2], "atlas.tsv")
    assert used[1] == first_name
    assert [notice.severity for notice in notices] == severities


def test_an_atlases_table_is_found_by_inheritance(tmp_path):
    atlas = save(tmp_path / "tpl-A/anat/tpl-A_atlas-B_res-2_dseg.nii.gz", np.ones((2, 2, 2)))
    (atlas.parent / "atlas-C_dseg.tsv").touch()
    assert atlas_table(atlas) is None
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "atlases"}))
    (tmp_path / "atlas-B_dseg.tsv").touch()
    assert atlas_table(atlas) == tmp_path / "atlas-B_dseg.tsv"


def test_templateflows_folder_is_the_clients(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "chosen"))
    from templateflow.conf.env import get_templateflow_home

    assert templateflow_home() == get_templateflow_home()
    monkeypatch.delenv("TEMPLATEFLOW_HOME")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert templateflow_home() == get_templateflow_home() == tmp_path / "templateflow"


def test_a_broken_download_is_not_trusted_and_is_fetched_anew(tmp_path):
    path = save(tmp_path / "tpl-A_T1w.nii.gz", head(GRID))
    forget_if_broken(path)
    assert is_whole(path)
    path.write_bytes(path.read_bytes()[:-500])
    assert not is_whole(path)
    forget_if_broken(path)
    assert path.stat().st_size == 0
