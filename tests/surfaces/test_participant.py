"""The participant level on fMRIPrep's surfaces."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from nilearn.surface import SurfaceImage
from playwright.sync_api import sync_playwright

from bayesbold.dataset.fmriprep import preprocessed_run
from bayesbold.dataset.runs import ImageFile, Run
from bayesbold.derivatives.reading import read_columns
from tests.report.test_page import BROWSER_FLAGS, is_warm, pixels, ready
from tests.support import surfaces
from tests.support.datasets import STEM, Study, save
from tests.support.surfaces import (
    COUNT,
    SIDES,
    SurfaceStudy,
    hemisphere,
    is_cortex,
    patch,
    save_gifti,
    save_mesh,
)
from tests.support.tools import need, run, validate

HANDS = ("--contrast", "hands=right-left")
SPARSE = (*HANDS, "--model", "sparse")


def find(study, pattern):
    (path,) = study.out.glob(f"sub-01/*/*{pattern}")
    return path


def codes(study):
    sidecar = json.loads(find(study, "stat-effect_desc-sparse_statmap.json").read_text())
    return [notice["Code"] for notice in sidecar["Notices"]]


def decision(study, side, model="sparse"):
    return nib.load(find(study, f"hemi-{side}_space-*stat-decision_desc-{model}_statmap.func.gii")).agg_data()


def dice(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    """fMRIPrep 25.2's GIFTI runs, with an atlas, and a lesion that was drawn on the T1w image."""
    study = Study(tmp_path_factory.mktemp("native"))
    made = SurfaceStudy(study).add_meshes().add_gifti()
    for side in SIDES:
        save_gifti(made.anat(f"hemi-{side}_desc-cortex_mask.label.gii"), is_cortex(), {0: "???", 1: "cortex"})
        is_in_front = hemisphere(side)[0][:, 1] > 0
        save_gifti(
            study.folder / f"hemi-{side}_lobes.label.gii", 1 + is_in_front, {1: "back", 2: "<b>front</b>"}
        )
    affine = nib.affines.from_matvec(4.0 * np.eye(3), (-60, -40, -30))
    save(made.anat("desc-preproc_T1w.nii.gz"), np.ones((30, 20, 15)), affine)
    lesion = np.zeros((30, 20, 15))
    lesion[2:4, 9:11, 7:9] = 1
    flags = (
        "--atlas",
        study.folder / "hemi-L_lobes.label.gii",
        "--lesion-mask",
        save(study.folder / "l.nii", lesion, affine),
    )
    study.flags = (
        *made.flags("fsnative"),
        *HANDS,
        "--model",
        "sparse",
        "spatial",
        "voxelwise",
        "--set",
        "decision.relevant_effect=1.9",
        *flags,
    )
    study.analyse(*study.flags)
    return study


@pytest.fixture(scope="module")
def cifti(tmp_path_factory):
    """Two runs whose voxels are listed in different orders, as before and after fMRIPrep 23.1.4."""
    study = Study(tmp_path_factory.mktemp("cifti"))
    made = SurfaceStudy(study).add_meshes("_space-fsLR").add_cifti(f"{STEM}_run-1")
    made.add_cifti(f"{STEM}_run-2", 1, slice(None, None, -1), SliceTimingCorrected=True, StartTime=0.9)
    study.analyse(*made.flags("fsLR"), *SPARSE, quick=["--skip-bids-validation"])
    return study


@pytest.mark.parametrize("model", ["sparse", "spatial", "voxelwise"])
def test_each_area_is_found_in_its_own_hemisphere(native, model):
    assert dice(decision(native, "L", model) > 0, patch("L")) > 0.85
    assert dice(decision(native, "R", model) < 0, patch("R")) > 0.85
    sidecar = json.loads(find(native, f"stat-effect_desc-{model}_statmap.json").read_text())
    assert sidecar["Converged"]
    assert sidecar["Warnings"] == []
    assert sidecar["Decision"]["Voxels"] == 2 * is_cortex().sum()
    assert not re.search(r"\bvoxels?\b", sidecar["Decision"]["Description"])


def test_the_table_gives_areas_vertices_regions_and_the_lesions_distance(native):
    table = read_columns(find(native, "desc-sparse_clusters.tsv"))
    rows = {table["structure"][row]: {name: cells[row] for name, cells in table.items()} for row in (0, 1)}
    left = rows["Left cortex"]
    points = hemisphere("L")[0]
    assert patch("L")[int(left["vertex"])]
    assert [float(left[axis]) for axis in "xyz"] == pytest.approx(points[int(left["vertex"])], abs=1e-3)
    assert (left["region"], rows["Right cortex"]["region"]) == ("Left <b>front</b>", "Right back")
    to_lesion = np.linalg.norm(points[decision(native, "L") > 0] - (-50, -2, 0), axis=1).min()
    assert float(left["lesion_distance_mm"]) == pytest.approx(to_lesion - 4.5, abs=1.5)
    assert read_columns(find(native, "desc-sparse_laterality.tsv"))["laterality_index"][0] == "1"


def test_workbench_opens_the_maps_and_finds_the_same_area(native, cifti, tmp_path):
    need("wb_command")
    mesh = find(native, "hemi-L_space-fsnative_midthickness.surf.gii")
    marks = find(native, "hemi-L_space-fsnative_contrast-hands_stat-decision_desc-sparse_statmap.func.gii")
    area = run("wb_command", "-metric-weighted-stats", marks, "-area-surface", mesh, "-sum").stdout
    table = read_columns(find(native, "desc-sparse_clusters.tsv"))
    rows = zip(table["structure"], table["area_mm2"], strict=True)
    assert sum(float(size) for where, size in rows if where == "Left cortex") == pytest.approx(
        float(area), rel=1e-4
    )
    for path in (mesh, marks):
        assert re.search(r"Structure: +CortexLeft", run("wb_command", "-file-information", path).stdout)

    dense = find(cifti, "stat-decision_desc-sparse_statmap.dscalar.nii")
    right, thalamus = tmp_path / "right.func.gii", tmp_path / "thalamus.nii"
    parts = ("-metric", "CORTEX_RIGHT", right, "-volume", "THALAMUS_LEFT", thalamus)
    run("wb_command", "-cifti-separate", dense, "COLUMN", *parts)
    assert dice(nib.load(right).agg_data() < 0, patch("R")) > 0.9
    assert dice(nib.load(thalamus).get_fdata()[tuple(surfaces.VOXELS.T)] > 0, surfaces.IS_ACTIVE_VOXEL) > 0.9


def test_nilearn_opens_the_maps_and_the_output_is_valid(native):
    image = SurfaceImage(
        {name: find(native, f"hemi-{side}_*midthickness.surf.gii") for side, name in SIDES.items()},
        {
            name: find(native, f"hemi-{side}_*stat-pactive_desc-sparse_statmap.func.gii")
            for side, name in SIDES.items()
        },
    )
    assert np.median(image.data.parts["right"][patch("R")]) > 0.9
    validate(native.out)


def test_nothing_is_ruled_out_on_the_wall_or_beside_the_lesion(native):
    ruled_out = nib.load(find(native, "hemi-L_*stat-ruledout_desc-sparse_statmap.func.gii")).agg_data() > 0
    is_near = np.linalg.norm(hemisphere("L")[0] - (-50, -2, 0), axis=1) < 14.5
    assert is_near.any()
    assert ruled_out[~is_near & is_cortex()].mean() > 0.3
    assert not ruled_out[is_near | ~is_cortex() | patch("L")].any()


def test_it_resumes_unless_the_other_hemispheres_atlas_has_changed(native):
    assert "3 of 3 fits are finished" in native.analyse(*native.flags).err
    save_gifti(native.folder / "hemi-R_lobes.label.gii", np.ones(COUNT), {1: "all"})
    assert "use --overwrite" in native.run(*native.flags).error


def test_cifti_keeps_its_rows_and_its_clock_and_names_subcortical_clusters(cifti):
    written = nib.load(find(cifti, "stat-effect_desc-glm_statmap.dscalar.nii"))
    axis, rows = surfaces.brain_models()
    assert written.header.get_axis(1) == axis
    truth = np.concatenate([patch("L"), -1 * patch("R"), surfaces.IS_ACTIVE_VOXEL])[rows]
    is_voxel = rows >= 2 * COUNT
    assert written.get_fdata()[0][is_voxel & (truth > 0)].mean() == pytest.approx(2, abs=0.15)
    assert json.loads(find(cifti, "run-2_*design.json").read_text())["StartTime"] == 0.9
    table = read_columns(find(cifti, "desc-sparse_clusters.tsv"))
    row = table["structure"].index("Left thalamus")
    assert (table["area_mm2"][row], table["vertex"][row]) == ("n/a", "n/a")
    assert float(table["volume_mm3"][row]) == pytest.approx(27 * 8, abs=16)
    assert codes(cifti) == []


def test_the_report_shows_both_sides_of_each_hemisphere_and_its_viewer_the_mesh(cifti):
    need("chromium")
    table = read_columns(find(cifti, "desc-sparse_clusters.tsv"))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=BROWSER_FLAGS
        ).new_page()
        errors = []
        page.on("pageerror", errors.append)
        page.goto((cifti.out / "sub-01.html").as_uri())
        views = page.locator("article > figure").first
        shown = {}
        for label in ("left, lateral", "right, lateral", "left, medial", "right, medial"):
            shown[label] = pixels(views.locator(f"img[alt$='{label}']").screenshot())
        # The left area lies in front and the right one behind, and both are then on their picture's left.
        is_cold = shown["right, lateral"][..., 2] > shown["right, lateral"][..., 0] + 0.2
        is_yellow = shown["left, lateral"][..., 0] > shown["left, lateral"][..., 2] + 0.2
        for area in (is_yellow, is_cold):
            assert np.nonzero(area)[1].mean() < 0.4 * area.shape[1]
        assert not is_warm(shown["left, medial"]).any()

        for structure, counted in (
            ("Right cortex", "vertices"),
            ("Left thalamus", "voxels"),
            ("Left cortex", "vertices"),
        ):
            row = table["structure"].index(structure)
            ready(page).locator("tr[data-model='0']").nth(row).click()
            assert ready(page).inner_text("#status").startswith(f"{table[counted][row]} ")
            assert f"z = {float(table['peak_z'][row]):.2f}" in page.inner_text("#cursor")
        assert f"(vertex {table['vertex'][row]})" in page.inner_text("#cursor")
        assert is_warm(pixels(page.locator("#canvas").screenshot())).mean() > 0.005
        assert errors == []


def test_version_20_takes_templateflows_mesh_and_wall(study, monkeypatch):
    """Its names have the space before the hemisphere."""
    count = 2562
    home = study.folder / "templateflow"
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home))
    parts = {}
    for seed, side in enumerate(SIDES):
        points, triangles = hemisphere(side, count)
        stem = f"tpl-fsaverage/tpl-fsaverage_hemi-{side}_den-3k"
        save_mesh(home / f"{stem}_white.surf.gii", points - (0, 0, 1), triangles)
        save_mesh(home / f"{stem}_pial.surf.gii", points + np.array((0, 0, 1)), triangles)
        names = {0: "unknown", 1: "precentral"}
        save_gifti(home / f"{stem}_atlas-Desikan2006_seg-aparc_dseg.label.gii", is_cortex(count), names)
        parts[side] = surfaces.series(np.arange(count) < 60, "right", seed)
    made = SurfaceStudy(study).add_gifti(name="space-fsaverage4_hemi-{}", parts=parts)
    study.analyse(*made.flags("fsaverage:den-3k"), *SPARSE)
    table = read_columns(find(study, "space-fsaverage4_contrast-hands_desc-sparse_clusters.tsv"))
    assert sorted(table["region"][:2]) == ["Left precentral", "Right precentral"]
    assert float(table["z"][0]) == pytest.approx(
        hemisphere("L", count)[0][int(table["vertex"][0]), 2], abs=1e-3
    )
    assert (
        json.loads(find(study, "brain_mask.json").read_text())["FittedVoxels"] == 2 * is_cortex(count).sum()
    )


def test_with_no_mask_of_the_wall_every_vertex_with_data_is_analysed(study):
    parts = surfaces.cortical_series()
    parts["L"][:, -7:] = np.nan
    made = SurfaceStudy(study).add_gifti(parts=parts)
    for side in ("lh", "rh"):
        nib.freesurfer.write_geometry(study.folder / f"{side}.graymid", *hemisphere(side[0].upper()))
    study.analyse(*made.flags("fsnative"), *SPARSE, "--mesh", study.folder / "lh.graymid")
    assert codes(study) == ["no_medial_wall"]
    assert json.loads(find(study, "brain_mask.json").read_text())["FittedVoxels"] == 2 * COUNT - 7


def bold(made, side):
    return made.study.path(f"hemi-{side}_space-fsnative_bold.func.gii", root=made.root)


def mesh(made):
    return made.anat("hemi-R_midthickness.surf.gii")


FAULTS = {
    "no mesh": (
        lambda made: mesh(made).unlink(),
        (),
        r"bold.func.gii: no mesh of its 1,200 right vertices.*--mesh",
    ),
    "another mesh": (
        lambda made: save_mesh(mesh(made), *hemisphere("R", 900)),
        (),
        r"hemi-R_midthickness.surf.gii: the mesh has 900 vertices, but .*bold.func.gii has 1,200",
    ),
    "truncated": (
        lambda made: bold(made, "R").write_bytes(bold(made, "R").read_bytes()[:90_000]),
        (),
        r"hemi-R_space-fsnative_bold.func.gii: the file is truncated",
    ),
    "uneven": (
        lambda made: save_gifti(bold(made, "R"), np.ones((9, COUNT))),
        (),
        r"hemi-R.*with 80 and 9 volumes",
    ),
    "a grid's model": (
        lambda _: None,
        ("--model", "adaptive", "cwas"),
        r"--model adaptive, cwas: .*use .*sparse",
    ),
    "another space": (
        lambda _: None,
        ("--space", "fsLR"),
        r"choose one of fMRIPrep's surfaces with --space: fsnative",
    ),
    "no volume": (
        lambda _: None,
        ("--space", "T1w"),
        r"choose one of fMRIPrep's surfaces with --space: fsnative",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_input_is_refused_before_any_work(study, fault):
    damage, flags, message = FAULTS[fault]
    made = SurfaceStudy(study).add_meshes().add_gifti()
    damage(made)
    outcome = study.run(*made.flags("fsnative"), *flags)
    assert re.search(message, outcome.error)
    assert "preparing" not in outcome.out + outcome.err


def test_a_surface_needs_derivatives_and_masks_of_its_own(study):
    made = SurfaceStudy(study).add_meshes().add_gifti()
    assert "give --derivatives" in study.run("--space", "fsnative").error
    volume = save(study.folder / "mask.nii", np.ones((4, 4, 4)))
    assert "must be a GIFTI, CIFTI" in study.run(*made.flags("fsnative"), "--mask", volume).error
    assert (
        "drawn on fMRIPrep's T1w image" in study.run(*made.flags("fsnative"), "--lesion-mask", volume).error
    )


def test_the_real_names_of_version_20(real_data):
    entities = {"sub": "10", "task": "balloonanalogrisktask", "run": "02"}
    raw = Run(entities, (ImageFile(real_data, ()),), None, None)
    found = preprocessed_run(raw, real_data / "fmriprep_names", "fsaverage5")
    stem = "sub-10_task-balloonanalogrisktask_run-2_space-fsaverage5"
    assert [path.name for path in found.images] == [f"{stem}_hemi-{side}_bold.func.gii" for side in "LR"]
    assert found.preprocessed.confounds.name.startswith("sub-10_task-balloonanalogrisktask_run-2")
