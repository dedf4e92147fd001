"""The models of Z maps: from BIDS, through `bayesbold-map`, and through the Python API."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import bayesbold
from bayesbold.contrast.statistics import t_to_z
from bayesbold.demo.simulation import centred_grid
from bayesbold.derivatives.reading import read_columns
from tests.support.datasets import (
    BLOCKS,
    STEM,
    events_text,
    map_command,
    save,
    simulate,
    standard_bold,
    truth,
)
from tests.support.fields import ellipsoid

BRAIN = ellipsoid((24, 24, 16))
BLOB = np.linalg.norm(np.indices(BRAIN.shape).T - (7, 12, 8), axis=-1).T < 3.5
AFFINE = centred_grid(BRAIN.shape, 3.0).affine
SHORT = ("--draws", "64", "--warmup", "100")


def z_values(seed=0, height=6.0):
    return (np.random.default_rng(seed).normal(size=BRAIN.shape) + height * BLOB) * BRAIN


@pytest.fixture
def maps(tmp_path):
    coarse = z_values(2).reshape(12, 2, 12, 2, 8, 2).mean(axis=(1, 3, 5)) * 2
    files = {
        "a": (z_values(0), AFFINE),
        "b": (np.where(BRAIN, z_values(1), np.nan), AFFINE),
        "noise": (z_values(3, 0), AFFINE),
        "coarse": (coarse, centred_grid((12, 12, 8), 6.0).affine),
        "smooth": (
            ndimage.gaussian_filter(np.random.default_rng(0).normal(size=BRAIN.shape), 1.7 / 2.355) * BRAIN,
            AFFINE,
        ),
        "empty": (0 * BRAIN, AFFINE),
        "tstat1": (z_values(), AFFINE),
    }
    return {name: save(tmp_path / f"{name}.nii.gz", *each) for name, each in files.items()}


def result(out, number, stat, model, extension=".nii.gz"):
    path = out / f"map-{number}_stat-{stat}_desc-{model}_statmap{extension}"
    return json.loads(path.read_text()) if extension == ".json" else nib.load(path).get_fdata()


@pytest.mark.parametrize(
    ("model", "names", "results"),
    [
        ("cwas", "a b", 2),
        ("mcar", "a b", 2),
        ("mixed", "a b", 1),
        ("svc", "a coarse", 1),
        ("spatial", "a", 1),
    ],
)
def test_each_kind_of_model_finds_the_blob(maps, tmp_path, model, names, results):
    outcome = map_command(
        *(maps[name] for name in names.split()),
        "--model",
        model,
        "--out",
        tmp_path / "out",
        *SHORT,
        "--no-report",
    )
    assert outcome.code == 0, outcome.err
    assert len(list(tmp_path.glob(f"out/map-*_stat-effect_desc-{model}_statmap.nii.gz"))) == results
    assert (result(tmp_path / "out", results, "decision", model)[BLOB] == 1).mean() > 0.9
    assert result(tmp_path / "out", 1, "z", model, ".json")["Evidence"]["HasSignal"]


def test_the_loss_rule_on_noise_says_so_first(maps, tmp_path):
    assert (
        map_command(maps["noise"], "--model", "cwas", "--decision", "loss", "--out", tmp_path / "out").code
        == 0
    )
    sidecar = result(tmp_path / "out", 1, "lossscale", "cwas", ".json")
    assert sidecar["Warnings"][0].startswith("The map shows no evidence of any signal")
    marked = sidecar["Decision"]["Active"] + sidecar["Decision"]["Deactivated"]
    assert sidecar["Decision"]["NoiseVoxels"] == pytest.approx(marked, rel=0.5)
    page = (tmp_path / "out/report.html").read_text()
    assert page.index("no evidence of any signal") < page.index("What was found")


def test_a_lesion_and_laterality(maps, tmp_path):
    lesion = np.zeros(BRAIN.shape)
    lesion[15, 12, 8] = 1
    flags = ["--lesion-mask", save(tmp_path / "lesion.nii", lesion, AFFINE), "--model", "voxelwise"]
    assert map_command(maps["a"], "--out", tmp_path, *flags).code == 0
    assert read_columns(tmp_path / "map-1_desc-voxelwise_clusters.tsv")["lesion_distance_mm"][0] == "12"
    assert read_columns(tmp_path / "map-1_desc-voxelwise_laterality.tsv")["laterality_index"][0] == "1"


@pytest.mark.parametrize(
    ("names", "model", "code", "message"),
    [
        ("a coarse", "mcar", 65, "different grids"),
        ("a", "mcar", 64, "takes 2 or more maps, and there are 1"),
        ("a b a", "samcar2", 64, "takes 2 maps, and there are 3"),
        ("coarse a", "svc", 65, "high-resolution map first"),
        ("smooth", "cwas", 65, "looks already smoothed"),
        ("empty", "cwas", 65, "the map is empty"),
        ("tstat1", "cwas", 64, "--dof"),
    ],
)
def test_bad_maps_are_refused(maps, tmp_path, names, model, code, message):
    outcome = map_command(
        *(maps[name] for name in names.split()), "--model", model, "--out", tmp_path / "out"
    )
    assert (outcome.code, (tmp_path / "out").exists()) == (code, False)
    assert message in outcome.error


def test_an_empty_mask_is_refused(maps, tmp_path):
    assert (
        "the mask is empty"
        in map_command(maps["a"], "--mask", maps["empty"], "--out", tmp_path / "out").error
    )


def test_t_maps_are_converted(maps, tmp_path):
    image = nib.load(maps["a"])
    image.header["descrip"] = "SPM{T_[12.0]} - contrast 1"
    image.to_filename(tmp_path / "spmT_0001.nii")
    for out, flags in (("stated", [maps["tstat1"], "--dof", "12"]), ("header", [tmp_path / "spmT_0001.nii"])):
        assert map_command(*flags, "--out", tmp_path / out, *SHORT, "--no-report").code == 0
        np.testing.assert_allclose(result(tmp_path / out, 1, "z", "glm"), t_to_z(z_values(), 12), atol=1e-5)


def test_the_api_gives_the_commands_maps(maps, tmp_path):
    map_command(maps["a"], "--model", "cwas", "--out", tmp_path, "--random-seed", "3", "--no-report")
    for given in (nib.load(maps["a"]), z_values(), maps["a"]):
        (found,) = bayesbold.fit_maps(given, "cwas", mask=BRAIN, settings={"sampler.random_seed": 3})
        np.testing.assert_array_equal(found.maps["effect"].get_fdata(), result(tmp_path, 1, "effect", "cwas"))
    assert found.converged
    assert found.tables["clusters"]["voxels"][0] >= BLOB.sum() * 0.9
    with pytest.raises(bayesbold.BayesBoldError, match="unknown model"):
        bayesbold.fit_maps(z_values(), "nope")


def test_from_bids_a_tasks_runs_are_joined(study):
    study.add(f"{STEM}_run-1").add(f"{STEM}_run-2", standard_bold(1))
    study.analyse(
        "--contrast",
        "left=left",
        "--model",
        "cwas",
        "mcar",
        "mixed",
        *SHORT,
        quick=["--skip-bids-validation"],
    )
    for model, stem in [
        ("cwas", STEM),
        ("mixed", STEM),
        ("mcar", f"{STEM}_run-1"),
        ("mcar", f"{STEM}_run-2"),
    ]:
        assert study.map("effect", model, stem=stem)[truth() > 0].mean() > 3
        assert study.sidecar("effect", model, stem=stem)["Runs"] == [f"{STEM}_run-1", f"{STEM}_run-2"]


def test_from_bids_tasks_and_resolutions_are_aligned(study):
    fine, coarse, moved = (
        centred_grid((32, 38, 26), 4.5),
        centred_grid((24, 28, 20), 6.5),
        np.tile([9.0, 0, 0, 0, 0, 0], (80, 1)),
    )
    study.add(f"{STEM}_acq-fine", simulate(0, fine), affine=fine.affine)
    study.add(f"{STEM}_acq-coarse", simulate(1, coarse, motion=moved), affine=coarse.affine)
    study.analyse("--contrast", "left=left", "--model", "svc", *SHORT)
    assert (study.map("decision", "svc", stem=f"{STEM}_acq-fine")[truth(grid=fine) > 0] == 1).mean() > 0.85

    words = events_text({"words": BLOCKS["left"]})
    study.add("sub-02_task-hands", simulate(0, fine), affine=fine.affine)
    study.add("sub-02_task-words", simulate(1, fine, motion=moved), words, fine.affine)
    study.analyse(
        "--participant-label",
        "02",
        "--contrast",
        "left=left",
        "words=words",
        "--model",
        "mcar",
        "mixed",
        *SHORT,
    )
    assert (
        study.map("effect", "mcar", "words", "sub-02_task-words")[
            np.roll(truth(grid=fine), 2, axis=0) > 0
        ].mean()
        > 4
    )
    assert study.map("effect", "mixed", stem="sub-02_task-hands+words")[truth(grid=fine) > 0].mean() > 4


def test_a_small_area_that_is_smoothed_away_is_announced():
    values = np.random.default_rng(0).normal(size=(40, 40, 30))
    values[20:22, 20:22, 15] = 6
    (smooth,), (sharp,) = (bayesbold.fit_maps(values, model) for model in ("spatial", "voxelwise"))
    assert not smooth.maps["decision"].get_fdata().any()
    assert "spatial leaves out an area that is significant without smoothing" in smooth.warnings[0]
    assert (sharp.maps["decision"].get_fdata()[20:22, 20:22, 15] == 1).all()
    assert not sharp.warnings


def test_joint_draws_follow_a_model_that_reorders_its_voxels():
    values = z_values()
    values[0, 0, 0] = 7  # a lone voxel, which the model leaves out of its lattice
    for found in bayesbold.fit_maps(
        [values, values + z_values(1, 0)],
        "mcar",
        settings={"decision.rule": "excursion", "sampler.draws": 200},
    ):
        marked = found.maps["decision"].get_fdata()
        assert (marked[BLOB] == 1).mean() > 0.9
        assert marked[0, 0, 0] == 1


@pytest.mark.parametrize("model", ["cwas", "mixed", "samcar2"])
def test_a_strong_area_does_not_hide_a_clear_one(tmp_path, model):
    clear, rng = np.roll(BLOB, 9, axis=0), np.random.default_rng(0)
    files = [
        save(tmp_path / f"{name}.nii", (rng.normal(size=BRAIN.shape) + 20 * BLOB + 3 * clear) * BRAIN, AFFINE)
        for name in ("ab" if model != "cwas" else "a")
    ]
    outcomes = {
        rule: map_command(
            *files, "--out", tmp_path / rule, "--model", model, "--decision", rule, "--no-report", *SHORT
        )
        for rule in ("cluster", "loss")
    }
    marks = nib.load(sorted((tmp_path / "cluster").rglob("*stat-decision*.nii.gz"))[0]).get_fdata()
    assert marks[clear].mean() > 0.7
    assert marks[BLOB].all()
    assert "may hide a clear one" in outcomes["loss"].err


def test_a_fixed_noise_variance_still_refuses_a_smoothed_map(maps, tmp_path):
    assert "already smoothed" in map_command(maps["smooth"], "--out", tmp_path / "out", "--model", "rh").error
