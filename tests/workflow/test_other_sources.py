"""fMRIPrep's output, DataLad clones, anatomy and BIDS Stats Models."""

import json
import shutil
import sys

import nibabel as nib
import numpy as np
import pytest

from bayesbold.dataset.annex import is_unfetched
from bayesbold.dataset.fmriprep import preprocessed_run
from bayesbold.dataset.runs import Run
from bayesbold.demo.simulation import centred_grid, head
from bayesbold.design.hrf import Hrf
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.warp import world_points
from bayesbold.stats_models.model import StatsModel
from benchmarks.real_data import real_series
from tests.support.datasets import BLOCKS, STEM, save, simulate, truth
from tests.support.fmriprep import SPACE, add_preprocessed
from tests.support.tools import need, run, validate

FAST = ("--contrast", "left=left", "--draws", "8", "--warmup", "0")
AUTHOR = {
    f"GIT_{role}_{key}": value
    for role in ("AUTHOR", "COMMITTER")
    for key, value in (("NAME", "test"), ("EMAIL", "test@example.org"))
}
IN_SPACE = f"{STEM}_space-{SPACE}_res-2"


@pytest.mark.parametrize(
    ("sidecar", "start"),
    [({"SliceTimingCorrected": True, "StartTime": 0.3}, 0.3), ({"SliceTimingCorrected": False}, 0.65)],
)
def test_frames_are_timed_as_fmriprep_left_them(study, sidecar, start):
    study.add(SliceTiming=(0.1 * np.arange(14)).tolist())
    prepared = add_preprocessed(study, STEM, simulate(slice_times=np.full(14, start)), **sidecar)
    study.analyse(*FAST, "--derivatives", f"fmriprep={prepared}")
    design = study.design(IN_SPACE)
    np.testing.assert_allclose(
        design["left"], Hrf("spm").convolve(BLOCKS["left"], start + 2 * np.arange(1, 80)), atol=1e-7
    )
    assert "trans_x" in design
    assert study.gain(stem=IN_SPACE) == pytest.approx(1, abs=0.1)
    assert study.sidecar(stem=IN_SPACE)["Sources"][0].startswith("bids:fmriprep:sub-01/func/")
    validate(study.out)


def test_runs_pair_by_number_and_old_names_are_accepted(study):
    for number in (1, 10):
        study.add(f"{STEM}_run-{number:02}")
        prepared = add_preprocessed(study, f"{STEM}_run-{number}", confounds="regressors")
    study.analyse(*FAST, "--derivatives", prepared, "--per-run")
    sources = " ".join(study.sidecar(stem=f"{STEM}_run-01_space-{SPACE}_res-2")["Sources"])
    assert "run-1_desc-confounds_regressors.tsv" in sources
    assert "run-10" not in sources


def test_several_spaces_are_listed_and_one_is_chosen(study):
    add_preprocessed(study.add(), STEM, space="space-T1w")
    prepared = add_preprocessed(study, STEM)
    assert f"--space: {SPACE}:res-2, T1w" in study.run("--derivatives", prepared).error
    study.analyse(*FAST, "--derivatives", prepared, "--space", SPACE)
    study.analyse(*FAST, "--derivatives", prepared, "--space", "T1w")
    assert study.result(stem=IN_SPACE).exists()
    assert study.result(stem=f"{STEM}_space-T1w").exists()


def test_the_names_of_a_real_fmriprep_tree(real_data):
    raw = Run({"sub": "10", "task": "balloonanalogrisktask", "run": "03"}, (), None, None)
    found = preprocessed_run(raw, real_data / "fmriprep_names", SPACE)
    stem, space = "sub-10_task-balloonanalogrisktask_run-3", f"space-{SPACE}_res-2"
    assert [path.name for path in (*found.files, found.anatomy, found.preprocessed.grey_matter)] == [
        f"{stem}_{space}_desc-preproc_bold.nii.gz",
        f"{stem}_{space}_desc-preproc_bold.json",
        f"{stem}_{space}_desc-brain_mask.nii.gz",
        f"{stem}_desc-confounds_timeseries.tsv",
        f"sub-10_{space}_desc-preproc_T1w.nii.gz",
        f"sub-10_{space}_label-GM_probseg.nii.gz",
    ]


@pytest.mark.parametrize("has_own_map", [True, False])
def test_a_model_is_offered_grey_matter_and_an_atlas_from_other_grids(study, has_own_map):
    prepared, fine = add_preprocessed(study.add(), STEM), centred_grid((54, 66, 42), 2.5)
    is_right = (world_points(fine)[:, 0] > 0).reshape(fine.shape)
    if has_own_map:
        save(
            prepared / f"sub-01/anat/sub-01_space-{SPACE}_label-GM_probseg.nii.gz",
            0.8 * is_right,
            fine.affine,
        )
    atlas = save(study.folder / f"tpl-{SPACE}_dseg.nii.gz", 3 + is_right, fine.affine)
    series = real_series("", root=study.raw, derivatives=prepared, prior_map="gm", atlas=atlas, contrasts={})
    on_right = series.lattice.coordinates[:, 0] >= 9
    np.testing.assert_array_equal(series.parcels, 3 + on_right)
    if has_own_map:
        np.testing.assert_allclose(series.prior_map, 0.8 * on_right, atol=1e-6)
    else:
        assert series.prior_map.min() < 0.05 < 0.9 < series.prior_map.max() <= 1


def test_results_and_a_lesion_follow_the_t1w(study):
    grid, fine = centred_grid((30, 36, 24), 4.5), centred_grid((70, 84, 60), 2.0)
    pose = rigid_matrix(np.array([12.0, -6, 5, 0.05, 0, 0]), np.zeros(3))
    intensity = head(world_points(fine)).reshape(fine.shape)
    save(
        study.raw / "sub-01/anat/sub-01_T1w.nii.gz",
        np.minimum(intensity, 1400 - intensity),
        pose @ fine.affine,
    )
    lesion = np.linalg.norm(world_points(fine) - (30, 25, 14), axis=1).reshape(fine.shape) < 6
    flags = [
        "--contrast",
        "left=left",
        "--model",
        "voxelwise",
        "--lesion-mask",
        save(study.folder / "lesion.nii", lesion, pose @ fine.affine),
    ]
    study.add(bold=simulate(grid=grid), affine=grid.affine).analyse(*flags)
    study.analyse(*flags, "--space", "T1w")
    for stem, centre in ((STEM, (30, -8, 14)), (f"{STEM}_space-T1w", (pose @ (30, -8, 14, 1))[:3])):
        image = nib.load(study.result("decision", "voxelwise", stem=stem))
        marked = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() > 0))
        assert np.linalg.norm(marked[marked[:, 1] > -30].mean(axis=0) - centre) < 1.5
        distance = study.table("contrast-left_desc-voxelwise_clusters.tsv", stem)["lesion_distance_mm"][0]
        assert float(distance) == pytest.approx(33 - 6 - 13, abs=3)
    validate(study.out)


def test_a_clone_gets_only_the_files_that_it_needs(study, tmp_path):
    need("datalad", "git-annex")
    study.add().add("sub-02_task-hands", simulate(1))
    origin, study.raw = study.raw, tmp_path / "clone"
    for step in (["create", "--force", origin], ["save", "-d", origin], ["clone", origin, study.raw]):
        run("datalad", *step, env=AUTHOR)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in AUTHOR.items():
            patch.setenv(name, value)
        study.analyse(*FAST, "--participant-label", "01", quick=["--no-report"])
        assert is_unfetched(study.path("bold.nii.gz", "sub-02_task-hands"))
        shutil.move(origin, tmp_path / "gone")
        outcome = study.run(*FAST)
    assert outcome.code == 66
    assert "sub-02_task-hands_bold.nii.gz" in outcome.error
    assert study.gain() == pytest.approx(1, abs=0.1)
    (source,) = json.loads((study.out / "dataset_description.json").read_text())["SourceDatasets"]
    assert source["Version"] == run("git", "rev-parse", "HEAD", cwd=study.raw).stdout.strip()
    assert source["DataladID"] in (study.raw / ".datalad/config").read_text()


def clone_with_a_subdataset(origin, name, clone):
    for dataset in (origin / name, origin):
        run("datalad", "create", "--force", dataset, env=AUTHOR)
        run("datalad", "save", "-d", dataset, env=AUTHOR)
    run("datalad", "clone", origin, clone, env=AUTHOR)


def test_a_subject_that_is_a_subdataset_is_installed(study, tmp_path, monkeypatch):
    need("datalad", "git-annex")
    for name, value in AUTHOR.items():
        monkeypatch.setenv(name, value)
    origin, study.raw = study.add().raw, tmp_path / "clone"
    clone_with_a_subdataset(origin, "sub-01", study.raw)
    assert not any((study.raw / "sub-01").iterdir())
    study.analyse(*FAST)
    assert study.gain() == pytest.approx(1, abs=0.1)


def test_templateflow_as_a_datalad_dataset_is_fetched(tmp_path):
    need("datalad", "git-annex")
    origin, home = tmp_path / "origin", tmp_path / "home"
    for ending in ("T1w", "desc-brain_mask"):
        save(origin / f"tpl-Own/tpl-Own_res-02_{ending}.nii.gz", np.ones((4, 4, 4)))
    (origin / "tpl-Own/template_description.json").write_text("{}")
    clone_with_a_subdataset(origin, "tpl-Own", home)
    script = "from bayesbold.space.templates import find_template as f; t = f('Own'); print(t.name, t.read()[1].sum())"
    found = run(
        sys.executable,
        "-c",
        script,
        env=AUTHOR | {"TEMPLATEFLOW_HOME": str(home), "TEMPLATEFLOW_AUTOUPDATE": "0"},
    )
    assert found.stdout.split() == ["Own", "64"]


@pytest.mark.parametrize(
    ("anatomy", "kept"), [("ses-pre/anat/sub-01_ses-pre", "_echo-1"), ("anat/sub-01_acq-a", "")]
)
def test_fmripreps_files_are_found_across_sessions_and_echo_names(study, anatomy, kept):
    prepared = add_preprocessed(study, f"sub-01_ses-post_task-hands{kept}")
    t1w = save(prepared / f"sub-01/{anatomy}_space-{SPACE}_res-2_desc-preproc_T1w.nii.gz", np.ones((4, 4, 4)))
    found = preprocessed_run(
        Run({"sub": "01", "ses": "post", "task": "hands"}, (), None, None), prepared, SPACE
    )
    assert found.anatomy == t1w
    assert found.preprocessed.confounds.exists()


def test_a_stats_model_sets_the_design_and_says_what_it_leaves(study):
    rows = [f"{onset}\t14\t{name}\t{onset % 7}\n" for name, each in BLOCKS.items() for onset in each.onsets]
    study.add(events="onset\tduration\ttrial_type\tforce\n" + "".join(rows)).add(
        "sub-01_task-feet", events=None
    )
    names = ["trial_type.left", "trial_type.right"]
    node = {
        "Level": "Run",
        "Name": "run",
        "Transformations": {
            "Transformer": "pybids-transforms-v1",
            "Instructions": [
                {"Name": "Factor", "Input": ["trial_type"]},
                {"Name": "Scale", "Input": ["force"], "Demean": True, "Rescale": False},
                {"Name": "Convolve", "Input": ["trial_type.*", "force"], "Model": "spm"},
            ],
        },
        "Model": {
            "X": ["trial_type.*", "force", "trans_*", 1],
            "Options": {"HighPassFilterCutoffHz": 0.005, "LowPassFilterCutoffHz": 0.2},
        },
        "DummyContrasts": {"Contrasts": names[:1], "Test": "t"},
        "Contrasts": [
            {"Name": "half", "ConditionList": names, "Weights": ["1/2", "-1/2"], "Test": "t"},
            {"Name": "any", "ConditionList": names, "Weights": [[1, 0], [0, 1]], "Test": "F"},
        ],
    }
    path = study.folder / "model_smdl.json"
    path.write_text(
        json.dumps({"Input": {"task": "hands"}, "Nodes": [node, {"Level": "Dataset", "Name": "everyone"}]})
    )
    study.analyse("--stats-model", path, "--draws", "8")
    assert list(study.design()) == [*names, "force", "trans_x", "trans_y", "trans_z", "drift_1", "constant"]
    assert (study.gain(contrast="trialTypeLeft"), study.gain(contrast="half")) == pytest.approx(
        (1, 0.5), abs=0.1
    )
    assert abs(study.map(contrast="trialTypeLeft")[truth("right") > 0].mean()) < 0.1
    assert "not used: Model.Options.LowPassFilterCutoffHz." in study.warnings(contrast="half")


def test_real_stats_models_are_understood(real_data):
    models = {path.name: StatsModel.read(path) for path in (real_data / "stats_models").rglob("*_smdl.json")}
    assert len(models) > 15
    rhymes = models["model-001_smdl.json"]
    assert rhymes.contrasts["word_gt_pseudo"] == {"trial_type.word": 1, "trial_type.pseudoword": -1}
    assert rhymes.selects({"sub": "01", "task": "rhymejudgment"})
    assert [each.name for each in rhymes.nodes.groups] == ["t-test"]
    assert [each.partition(" (")[0] for each in rhymes.unused] == ["the node 'F-test'"]


def test_fmripreps_runs_in_their_own_spaces_are_aligned(study):
    grid = centred_grid((30, 36, 24), 4.5)
    for number, shift in ((1, 0), (2, 9.0)):
        bold = simulate(number, grid, motion=np.tile([0, shift, 0, 0, 0, 0], (80, 1)))
        prepared = add_preprocessed(
            study.add(f"{STEM}_run-{number}"),
            f"{STEM}_run-{number}",
            bold,
            "space-boldref",
            affine=grid.affine,
        )
    study.analyse(*FAST, "--derivatives", prepared)
    assert study.gain(grid=grid, stem=f"{STEM}_space-boldref") > 0.9


def test_a_results_warnings_do_not_depend_on_the_other_models(study):
    prior = save(study.folder / "prior.nii", np.full((9, 11, 7), 0.5), centred_grid((9, 11, 7), 15.0).affine)
    study.add().analyse(*FAST, "--prior-map", prior, "--model", "spatial")
    alone = [study.warnings(model=name) for name in ("glm", "spatial")]
    study.out = study.folder / "together"
    study.analyse(*FAST, "--prior-map", prior, "--model", "spikeslab", "spatial")
    assert [study.warnings(model=name) for name in ("glm", "spatial")] == alone
    assert "prior.nii is on another grid" in study.warnings(model="spikeslab")
