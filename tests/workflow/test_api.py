"""The Python functions give the commands' results, from what is in memory."""

import io
import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bayesbold
from bayesbold.derivatives.reading import read_columns
from tests.support import surfaces
from tests.support.datasets import (
    GRID,
    STEM,
    events_text,
    group_command,
    save,
    simulate,
    standard_bold,
    truth,
)
from tests.support.surfaces import SIDES, SurfaceStudy, hemisphere

EVENTS = pd.read_csv(io.StringIO(events_text()), sep="\t")


@pytest.fixture
def forbid_files(monkeypatch):
    """Once it is called, there is no temporary folder, and no image can be saved."""

    def forbid():
        monkeypatch.setattr("tempfile.tempdir", "/nonexistent")
        monkeypatch.setattr(nib.filebasedimages.FileBasedImage, "to_filename", None)

    return forbid


def assert_same(result, marker, values_of=lambda image: image.get_fdata()):
    """Every map and table, the decision and the notices, against the set of this sidecar."""
    sidecar = json.loads(marker.read_text())
    assert [entry["Stat"] for entry in sidecar["Maps"]] == list(result.maps)
    for entry in sidecar["Maps"]:
        stored = nib.load(marker.parent / entry["File"])
        np.testing.assert_array_equal(values_of(result.maps[entry["Stat"]]), values_of(stored), entry["Stat"])
    assert {entry["Name"] for entry in sidecar["Tables"]} == set(result.tables)
    (clusters,) = (entry["File"] for entry in sidecar["Tables"] if entry["Name"] == "clusters")
    stored_z = np.array(read_columns(marker.parent / clusters)["peak_z"], float)
    assert stored_z.size
    np.testing.assert_allclose(result.tables["clusters"]["peak_z"], stored_z, rtol=1e-6)
    assert result.metadata["Decision"]["Description"] == sidecar["Decision"]["Description"]
    assert [notice.code for notice in result.notices] == [notice["Code"] for notice in sidecar["Notices"]]


def test_fit_runs_gives_the_commands_results_with_a_modulation_and_a_mask(study, forbid_files):
    events = EVENTS.assign(modulation=np.resize([1.2, 1.0, 0.7], len(EVENTS)))
    text = events.to_csv(sep="\t", index=False)
    study.add(f"{STEM}_run-1", events=text).add(f"{STEM}_run-2", simulate(1), events=text)
    mask = standard_bold()[..., 0] > 400
    flags = ("--mask", save(study.folder / "mask.nii", mask), "--model", "sparse")
    study.analyse("--contrast", "hands=left-right", "any=left,right", *flags)
    in_memory = nib.Nifti1Image(np.float32(standard_bold()), GRID.affine)
    not_yet_read = nib.load(study.path("bold.nii.gz", f"{STEM}_run-2"))

    forbid_files()
    results = bayesbold.fit_runs(
        [in_memory, not_yet_read],
        [events, study.path("events.tsv", f"{STEM}_run-2")],
        {"hands": "left-right", "any": "left,right"},
        t_r=2,
        mask_img=nib.Nifti1Image(np.uint8(mask), GRID.affine),
    )

    assert "modulated_events" in [notice.code for notice in results["hands"].notices]
    assert_same(results["hands"], study.result("effect", "sparse", "hands", extension=".json"))
    assert_same(results["any"], study.result("F", "refined", "any", extension=".json"))
    np.testing.assert_array_equal(results["any"].classical["F"].get_fdata(), study.map("F", "glm", "any"))
    np.testing.assert_array_equal(
        results["hands"].refined["z"].get_fdata(), study.map("z", "refined", "hands")
    )
    assert not not_yet_read.in_memory


def test_fit_runs_gives_the_commands_results_on_a_cifti_image(study, forbid_files):
    made = SurfaceStudy(study).add_meshes("_space-fsLR").add_cifti()
    study.analyse(*made.flags("fsLR"), "--contrast", "hands=right-left", "--model", "sparse")
    stored = nib.load(next(made.root.rglob("*.dtseries.nii")))
    run = nib.Cifti2Image(stored.get_fdata(dtype=np.float32), stored.header)
    confounds = pd.read_csv(next(made.root.rglob("*_timeseries.tsv")), sep="\t")
    mesh = {name: hemisphere(side) for side, name in SIDES.items()}

    forbid_files()
    result = bayesbold.fit_runs(run, EVENTS, "right-left", t_r=2, confounds=confounds, mesh=mesh)[
        "right-left"
    ]

    assert_same(result, next(study.out.rglob("*stat-effect_desc-sparse_statmap.json")))


def test_a_mask_of_two_files_with_unrelated_names_keeps_both_hemispheres(tmp_path):
    z = {
        name: 5 * surfaces.patch(side) + np.cos(np.arange(surfaces.COUNT) ** 2)
        for side, name in SIDES.items()
    }
    mask = {
        "left": surfaces.save_gifti(tmp_path / "lh.cortex.gii", surfaces.is_cortex()),
        "right": surfaces.save_gifti(tmp_path / "other_hemi-R.func.gii", surfaces.is_cortex()),
    }
    mesh = {name: hemisphere(side) for side, name in SIDES.items()}
    (result,) = bayesbold.fit_maps(z, "sparse", mask=mask, mesh=mesh)
    assert result.metadata["Decision"]["Voxels"] == 2 * surfaces.is_cortex().sum()


def test_fit_group_gives_the_commands_results(tmp_path):
    rng = np.random.default_rng(0)
    maps = [np.float32(rng.normal(size=GRID.shape) + 2 * truth()) for _ in range(10)]
    paths = [save(tmp_path / f"sub-{number}_con.nii", values) for number, values in enumerate(maps)]
    assert group_command(*paths, "--out", tmp_path / "out", "--no-report", "--draws", "64").code == 0
    stack = nib.Nifti1Image(np.stack(maps, axis=-1), GRID.affine)
    result = bayesbold.fit_group(stack, settings={"sampler.draws": 64})["intercept"]
    assert_same(result, tmp_path / "out/group_contrast-mean_stat-effect_desc-group_statmap.json")


def test_fit_runs_takes_nilearns_modulation_and_confounds():
    image, left = nib.Nifti1Image(np.float32(standard_bold()), GRID.affine), truth() > 0

    def effect(events, **more):
        result = bayesbold.fit_runs(image, events, "left", t_r=2, model="voxelwise", **more)["left"]
        return result.classical["effect"].get_fdata()[left].mean() / truth()[left].mean()

    assert effect(EVENTS.assign(modulation=2.0), high_pass=0) == pytest.approx(0.5, abs=0.03)
    assert abs(effect(EVENTS, confounds=standard_bold()[left].mean(axis=0)[:, None])) < 0.2
    with pytest.raises(bayesbold.BayesBoldError, match=r"^run-1_events\.tsv: the contrast 'feet'"):
        bayesbold.fit_runs(image, EVENTS, "feet", t_r=2)
