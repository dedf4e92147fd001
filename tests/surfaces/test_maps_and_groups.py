"""Maps on a surface through `bayesbold-map`, both ways to a group, and the Python functions."""

import json

import nibabel as nib
import numpy as np
import pytest
from nilearn.surface import InMemoryMesh, SurfaceImage

from bayesbold import fit_group, fit_maps, fit_runs
from bayesbold.errors import BayesBoldError
from tests.support import surfaces
from tests.support.datasets import events_text, group_command, map_command
from tests.support.surfaces import (
    COUNT,
    SIDES,
    SurfaceStudy,
    hemisphere,
    patch,
    save_cifti,
    save_gifti,
    save_mesh,
)
from tests.surfaces.test_participant import SPARSE, dice

MESH = {name: InMemoryMesh(*hemisphere(side)) for side, name in SIDES.items()}


def noisy(side, size, seed):
    return size * patch(side) + np.random.default_rng([seed, side == "L"]).standard_normal(COUNT)


@pytest.fixture
def meshes(tmp_path):
    return [save_mesh(tmp_path / f"hemi-{side}_midthickness.surf.gii", *hemisphere(side)) for side in SIDES]


def test_the_two_files_of_a_z_map_are_one_map(tmp_path, meshes):
    paths = [save_gifti(tmp_path / f"{name}.z.gii", noisy(name[0].upper(), 4.5, 0)) for name in ("rh", "lh")]
    out = tmp_path / "out"
    assert "name the meshes with --mesh" in map_command(*paths, "--out", out).error
    assert (
        "needs a grid of voxels"
        in map_command(*paths, "--out", out, "--mesh", *meshes, "--model", "cwas").error
    )
    assert map_command(*paths, "--out", out, "--mesh", *meshes, "--model", "sparse").code == 0
    for side in SIDES:
        found = nib.load(out / f"map-1_hemi-{side}_stat-decision_desc-sparse_statmap.func.gii").agg_data()
        assert dice(found > 0, patch(side)) > 0.9
    assert not list(out.glob("map-2*"))
    assert "right, medial" in (out / "report.html").read_text()


def test_a_group_of_gifti_effects_and_variances(tmp_path, meshes):
    subjects = [(number, side) for number in range(10) for side in SIDES]
    effects = [
        save_gifti(tmp_path / f"sub-{n}_hemi-{side}_cope.func.gii", noisy(side, 2, n)) for n, side in subjects
    ]
    variances = [
        save_gifti(tmp_path / f"sub-{n}_hemi-{side}_var.func.gii", np.ones(COUNT)) for n, side in subjects
    ]
    flags = ("--out", tmp_path / "out", "--mesh", *meshes, "--no-report")
    assert group_command(*effects, "--variances", *variances[::-1], *flags).code == 0
    for side in SIDES:
        path = tmp_path / f"out/group_hemi-{side}_contrast-mean_stat-decision_desc-group_statmap.func.gii"
        assert dice(nib.load(path).agg_data() > 0, patch(side)) > 0.8
    other = save_gifti(tmp_path / "sub-x_hemi-L_cope.func.gii", np.ones(900))
    refusal = group_command(*effects, other, *flags, "--overwrite").error
    assert "sub-x_hemi-L_cope.func.gii has 900 left vertices" in refusal


def test_the_group_level_matches_subjects_by_their_voxels_indices(study):
    made = SurfaceStudy(study)
    for number in range(4):
        made.add_meshes("_space-fsLR", f"sub-{number}")
        made.add_cifti(f"sub-{number}_task-hands", number, slice(None, None, (-1) ** number))
    study.analyse(*made.flags("fsLR"), *SPARSE, "--draws", "4", "--set", "decision.surrogates=99")
    study.analyse("--space", "fsLR", level="group", quick=[])
    stem = study.out / "group/task-hands_space-fsLR_den-91k_contrast-hands"
    image = nib.load(f"{stem}_stat-effect_desc-glm_statmap.dscalar.nii")
    axis, rows = surfaces.brain_models()
    assert image.header.get_axis(1) == axis
    truth = 2 * np.concatenate([patch("L"), -1 * patch("R"), surfaces.IS_ACTIVE_VOXEL])[rows]
    assert np.abs(image.get_fdata()[0] - truth).max() < 0.9
    sidecar = json.loads(stem.with_name(f"{stem.name}_stat-effect_desc-group_statmap.json").read_text())
    assert all("desc-refined" in source for source in sidecar["Sources"])
    assert "left, lateral" in (study.out / "group.html").read_text()


def test_fit_runs_takes_nilearns_surface_image(tmp_path):
    (tmp_path / "events.tsv").write_text(events_text())
    run = SurfaceImage(MESH, {SIDES[side]: series.T for side, series in surfaces.cortical_series().items()})
    result = fit_runs(run, tmp_path / "events.tsv", {"hands": "right-left"}, t_r=2.0)["hands"]
    assert dice(result.maps["decision"]["left"].agg_data() > 0, patch("L")) > 0.9
    assert result.classical["effect"]["right"].agg_data()[patch("R")].mean() == pytest.approx(-2, abs=0.2)
    assert sorted(result.tables["clusters"]["structure"]) == ["Left cortex", "Right cortex"]


def test_fit_maps_takes_cifti_and_fit_group_arrays(tmp_path, meshes):
    axis, rows = surfaces.brain_models()
    truth = np.concatenate([patch("L"), patch("R"), surfaces.IS_ACTIVE_VOXEL])[rows]
    z = 4.5 * truth + np.random.default_rng(0).standard_normal(len(rows))
    (result,) = fit_maps(
        nib.load(save_cifti(tmp_path / "z.dscalar.nii", z[None], axis)), "sparse", mesh=meshes
    )
    assert dice(result.maps["decision"].get_fdata()[0] > 0, truth) > 0.9

    subjects = [{"left": noisy("L", 2, number)} for number in range(10)]
    result = fit_group(subjects, mesh=MESH, mask_img={"left": surfaces.is_cortex()})["intercept"]
    assert dice(result.maps["decision"]["left"].agg_data() > 0, patch("L")) > 0.8
    assert result.metadata["Decision"]["Voxels"] == surfaces.is_cortex().sum()
    with pytest.raises(BayesBoldError, match=r"^map 1_hemi-L.*no mesh"):
        fit_group(subjects)
