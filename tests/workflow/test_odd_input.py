"""Input that users really bring. Tables and designs have tests of their own."""

import gzip
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bayesbold import resources
from bayesbold.dataset.events import Stimulus
from bayesbold.demo.simulation import centred_grid
from bayesbold.design.hrf import Hrf
from tests.support.datasets import (
    BLOCKS,
    GRID,
    STEM,
    Study,
    events_text,
    save,
    simulate,
    standard_bold,
    truth,
)
from tests.support.tools import run

FAST = ("--contrast", "left=left", "--draws", "8", "--warmup", "0")
STILL = (*FAST, "--ignore", "motion")
BRIEF = {"left": Stimulus(np.arange(7, 150, 13.0), np.full(11, 3.0), np.ones(11))}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("plain")).add()
    study.analyse(*STILL)
    return study.map("z")


def test_odd_names_work_in_contrasts_and_file_names(study):
    study.add(events=events_text({"2-back": BLOCKS["left"], "größe <b>": BLOCKS["right"]})).analyse(
        "--draws", "8"
    )
    assert study.gain(contrast="2Back") == pytest.approx(1, abs=0.1)
    assert study.gain("right", contrast="grosseB") == pytest.approx(1, abs=0.1)
    study.analyse("--draws", "8", "--contrast", "a/b=`2-back` - `größe <b>`")
    assert study.sidecar(contrast="aB")["Contrast"]["Weights"] == {"2-back": 1, "größe <b>": -1}


def test_text_that_a_spreadsheet_would_run_stays_text(study):
    study.add(events=events_text({"=cmd()": BLOCKS["left"]})).analyse("--draws", "8")
    assert next(iter(study.design())) == "'=cmd()"


def test_a_condition_missing_from_one_run_rests_on_the_others(study):
    study.add(f"{STEM}_run-1").add(f"{STEM}_run-2", standard_bold(1))
    study.add(
        f"{STEM}_run-3",
        simulate(2, stimuli={"right": BLOCKS["right"]}),
        events_text({"right": BLOCKS["right"]}),
    )
    study.analyse("--draws", "8")
    assert (study.gain("left"), study.gain("right")) == pytest.approx((1, 1), abs=0.07)
    assert study.sidecar()["Runs"] == [f"{STEM}_run-1", f"{STEM}_run-2"]
    assert f"rests on {STEM}_run-1, run-2 alone" in study.warnings()


def test_per_run_and_a_filter_file(study):
    for number in (1, 2, 10):
        study.add(f"{STEM}_run-{number:02}")
    (study.folder / "filter.json").write_text('{"bold": {"run": [2, 10], "acquisition": null}}')
    study.analyse(
        *FAST,
        "--per-run",
        "--bids-filter-file",
        study.folder / "filter.json",
        "--participant_label",
        "sub-01",
    )
    assert [study.result(stem=f"{STEM}_run-{number:02}").exists() for number in (1, 2, 10)] == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("in_header", [0, 1, 1000])
def test_the_sidecars_repetition_time_wins(study, plain, in_header):
    save(study.add().path("bold.nii.gz"), standard_bold(), repetition_time=in_header)
    study.analyse(*STILL)
    np.testing.assert_array_equal(study.map("z"), plain)
    assert f"repetition time is {in_header} s and the sidecar's is 2 s" in study.warnings()


def test_a_short_repetition_time_and_thousands_of_volumes(study):
    rng, blocks = (
        np.random.default_rng(0),
        Stimulus(np.arange(10, 2700, 40.0), np.full(68, 20.0), np.ones(68)),
    )
    for volumes in (493, 7000):
        response = Hrf("spm").convolve(blocks, 0.4 * np.arange(volumes) + 0.2)
        events = Stimulus(*(each[blocks.onsets < 0.4 * volumes] for each in vars(blocks).values()))
        study.add(
            bold=1000 + 10 * response + rng.normal(size=(6, 6, 6, volumes)),
            events=events_text({"left": events}),
            RepetitionTime=0.4,
        )
        study.analyse(*STILL, "--overwrite")
        assert len(study.design()["left"]) == volumes
        assert study.map().mean() == pytest.approx(1, abs=0.01)


def test_a_sparse_scan_with_a_fixed_delay_is_timed(study):
    study.add(DelayTime=1.5).analyse(*STILL)
    np.testing.assert_allclose(
        study.design()["left"], Hrf("spm").convolve(BLOCKS["left"], 0.25 + 2 * np.arange(80)), atol=1e-7
    )


def test_bright_first_volumes_are_left_out_and_the_clock_is_kept(study):
    bold = standard_bold().copy()
    bold[..., :3] *= [1.5, 1.2, 1.05]
    study.add(bold=bold, NumberOfVolumesDiscardedByUser=4, NumberOfVolumesDiscardedByScanner=2).analyse(*FAST)
    np.testing.assert_allclose(
        study.design()["left"], Hrf("spm").convolve(BLOCKS["left"], 1.0 + 2 * np.arange(3, 80)), atol=1e-7
    )
    assert study.gain() == pytest.approx(1, abs=0.1)
    assert study.table("desc-confounds_timeseries.tsv")["non_steady_state_outlier02"][:4] == [
        "0",
        "0",
        "1",
        "0",
    ]


@pytest.mark.parametrize("direction", ["i", "j", "k", "k-"])
def test_each_slice_gets_its_own_times(study, direction):
    times = np.where(np.arange(14) % 2, 1.9, 0.0)
    order = {"i": (2, 1, 0), "j": (0, 2, 1)}.get(direction, (0, 1, 2))
    bold = simulate(stimuli=BRIEF, slice_times=times, noise=0.02).transpose(*order, 3)
    stated = times[::-1] if direction == "k-" else times
    study.add(
        bold=bold,
        events=events_text(BRIEF),
        affine=GRID.affine[:, [*order, 3]],
        SliceTiming=stated.tolist(),
        SliceEncodingDirection=direction,
    )
    true = truth().transpose(order)
    study.analyse(*STILL)
    np.testing.assert_allclose(study.map()[true > 0], true[true > 0], rtol=0.04)
    study.analyse(*STILL, "--ignore", "slicetiming", "--overwrite")
    assert (study.map()[true > 0] < 0.96 * true[true > 0]).all()


def test_sidecars_merge_downwards_and_the_lowest_events_win(study, plain):
    study.add(RepetitionTime=None, events=None)
    (study.raw / "task-hands_bold.json").write_text('{"RepetitionTime": 3.0, "DelayTime": 0}')
    (study.raw / "sub-01" / f"{STEM}_bold.json").write_text('{"RepetitionTime": 2.0}')
    (study.raw / "task-hands_events.tsv").write_text(events_text(BRIEF))
    (study.raw / "sub-01" / f"{STEM}_events.tsv").write_text(events_text())
    (study.raw / "task-feet_events.tsv").write_text("nonsense")
    study.analyse(*STILL)
    np.testing.assert_array_equal(study.map("z"), plain)


def test_echoes_are_combined_and_phase_is_ignored(study, plain):
    for echo, seed in ((1, 0), (2, 1)):
        study.add(f"{STEM}_echo-{echo}_part-mag", standard_bold(seed), None, EchoTime=0.02 * echo)
        study.add(f"{STEM}_echo-{echo}_part-phase", 0 * standard_bold(), None, EchoTime=0.02 * echo)
    study.path("events.tsv").write_text(events_text())
    study.analyse(*STILL)
    assert study.gain() == pytest.approx(1, abs=0.07)
    assert study.map("z")[truth() > 0].mean() > 1.1 * plain[truth() > 0].mean()


def test_rest_is_skipped_and_one_bad_subject_stops_no_other(study):
    study.add(events=None).add("sub-02_ses-a_task-hands").add("sub-02_ses-b_task-rest", events=None)
    outcome = study.run(*FAST)
    assert outcome.code == 66
    assert "sub-02_ses-b_task-rest is a resting run, and is skipped" in outcome.err
    assert f"{STEM}_bold.nii.gz: it has no events.tsv" in outcome.error
    assert study.result(model="sparse", stem="sub-02_ses-a_task-hands").exists()


def test_a_contrast_applies_to_the_tasks_that_have_its_conditions(study):
    study.add().add("sub-01_task-words", events=events_text({"words": BLOCKS["left"]}))
    study.analyse(*FAST, "--contrast", "language=words")
    assert study.gain(contrast="language", stem="sub-01_task-words") == pytest.approx(1, abs=0.1)
    assert study.result().exists()
    assert not study.result(contrast="language").exists()


def test_missing_and_constant_voxels_are_excluded_and_counted(study):
    bold = standard_bold().copy()
    bold[8, 10, 7, 40], bold[9, 12, 6], bold[10, 8, 7] = np.nan, 900, np.inf
    study.add(bold=bold).analyse(*FAST)
    mask = nib.load(study.path("desc-brain_mask.nii.gz", root=study.out)).get_fdata()
    assert [mask[8, 10, 7], mask[9, 12, 6], mask[10, 8, 7], mask[8, 11, 7]] == [0, 0, 0, 1]
    assert json.loads(study.path("desc-brain_mask.json", root=study.out).read_text())["ExcludedVoxels"] == 3
    assert np.isfinite(study.map("z", "sparse")).all()


def test_one_slice_and_a_mask_in_pieces(study):
    mask = np.zeros((18, 22, 1))
    mask[11:15, 7:13], mask[4:6, 9:11], mask[8, 15] = 1, 1, 1
    study.add(bold=standard_bold()[:, :, 8:9]).analyse(
        "--model",
        "sparse",
        "spatial",
        "--mask",
        save(study.folder / "mask.nii", mask),
        quick=["--skip-bids-validation"],
    )
    assert "head motion is not corrected" in study.warnings()
    assert study.sidecar(model="spatial")["ModelDetails"]["LoneVoxels"] == 1
    np.testing.assert_array_equal(study.map("variance", "spatial") > 0, mask > 0)


def test_rounding_in_affines_and_a_trailing_axis_are_tolerated(study):
    study.add(f"{STEM}_run-1").add(
        f"{STEM}_run-2",
        standard_bold()[..., None],
        affine=GRID.affine + 1e-4 * (GRID.affine != 0) * [[1], [1], [1], [0]],
    )
    study.analyse(
        *STILL,
        "--mask",
        save(study.folder / "mask.nii", np.ones((*GRID.shape, 1)) * (truth() > 0)[..., None]),
    )
    assert study.gain() == pytest.approx(1, abs=0.1)


def test_storage_order_changes_no_world_position(study):
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = GRID.shape[0] - 1
    study.add().add("sub-02_task-hands", standard_bold()[::-1], affine=GRID.affine @ flip)
    study.analyse("--contrast", "left=left", "--model", "voxelwise")
    np.testing.assert_allclose(study.map("z", stem="sub-02_task-hands")[::-1], study.map("z"), atol=0.05)
    for stem in (STEM, "sub-02_task-hands"):
        assert float(study.table("contrast-left_desc-voxelwise_clusters.tsv", stem)["x"][0]) > 15
        assert (
            float(study.table("contrast-left_desc-voxelwise_laterality.tsv", stem)["laterality_index"][0])
            < -0.3
        )


def test_a_qform_that_contradicts_the_sform_is_reported(study):
    image = nib.Nifti1Image(standard_bold(), GRID.affine)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ GRID.affine, 1, update_affine=False)
    image.to_filename(study.add().path("bold.nii.gz"))
    study.analyse(*STILL)
    assert "qform and sform disagree" in study.warnings()


def test_scaled_integers_are_read_as_floats(study, plain):
    nib.Nifti1Image(standard_bold(), GRID.affine, dtype=np.int16).to_filename(study.add().path("bold.nii.gz"))
    assert nib.load(study.path("bold.nii.gz")).dataobj.inter > 100
    study.analyse(*STILL)
    np.testing.assert_allclose(study.map("z"), plain, atol=0.02)


def test_data_centred_on_zero_are_refused(study):
    assert (
        "centred on 0"
        in study.add(bold=standard_bold() - standard_bold().mean(axis=3, keepdims=True)).run().error
    )


def test_clutter_and_other_subjects_are_never_read(study):
    study.add()
    for name in (
        f"sub-01/func/._{STEM}_bold.nii.gz",
        f"sub-01/func/._{STEM}_events.tsv",
        ".DS_Store",
        "sourcedata/junk.dcm",
    ):
        (study.raw / name).parent.mkdir(exist_ok=True)
        (study.raw / name).write_bytes(b"\0\5")
    for number in range(2, 1000):
        broken = study.path("bold.json", f"sub-{number:03}_task-hands")
        broken.parent.mkdir(parents=True)
        broken.write_text("{")
    study.analyse(*STILL, "--participant-label", "01", quick=["--no-report"])


def test_a_header_that_claims_a_terabyte_is_refused_at_once(study):
    header = nib.Nifti1Image(standard_bold(), GRID.affine).header
    header.set_data_shape((512, 512, 128, 8000))
    study.add().path("bold.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    assert "its header claims 1,024,000 MB" in study.run().error


def test_smoothed_data_are_announced_and_refused_where_they_break_the_model(study):
    grid = centred_grid((26, 32, 20), 5.0)
    study.add(bold=ndimage.gaussian_filter(simulate(grid=grid), (1, 1, 1, 0)), affine=grid.affine).analyse(
        *STILL
    )
    assert "looks already smoothed" in study.warnings()
    assert "--allow-smoothed" in study.run(*STILL, "--model", "cwas").error
    study.analyse(*STILL, "--model", "cwas", "--allow-smoothed")


def test_a_jobs_share_of_the_node_is_respected(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    for name, text in {
        "own": "0::/job/step",
        "job/step/memory.max": "max",
        "job/memory.max": str(2**30),
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    assert resources.usable_memory_mb() == 1024
    monkeypatch.setattr("os.cpu_count", lambda: 128)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {5})
    assert resources.usable_cores() == 1


def test_the_command_keeps_blas_to_one_thread():
    script = (
        "from bayesbold.cli.main import main; main(['--list-models']); import threadpoolctl as t; "
        "print({p['num_threads'] for p in t.threadpool_info()})"
    )
    assert run("python", "-c", script, env={"OPENBLAS_NUM_THREADS": "64"}).stdout.endswith("{1}\n")


def test_a_damaged_cache_is_rebuilt_and_no_home_is_needed(tmp_path):
    script = "from bayesbold.sampler import *; print(draw_uniform(new_stream(0)))"
    homeless = {"HOME": "/proc/none", "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": "", "TMPDIR": str(tmp_path)}
    first = run("python", "-c", script, env=homeless).stdout
    (index,) = tmp_path.rglob("*.nbi")
    whole = shutil.copy(index, tmp_path / "whole").read_bytes()
    index.write_bytes(whole[:20])
    assert run("python", "-c", script, env=homeless).stdout == first
    assert len(index.read_bytes()) > len(whole) / 2


def test_selection_holds_under_misleading_folders_and_a_linked_subject(tmp_path):
    study = (
        Study(tmp_path / "task-other" / "ses-9").add("sub-01_ses-1_task-hands").add("sub-01_ses-2_task-hands")
    )
    (study.raw / "sub-01").rename(tmp_path / "elsewhere")
    (study.raw / "sub-01").symlink_to(tmp_path / "elsewhere")
    study.analyse(*STILL, "--task", "hands", "--session-label", "ses-2")
    assert [study.result(stem=f"sub-01_ses-{n}_task-hands").exists() for n in (1, 2)] == [False, True]
