"""Runs that are not what their files say: copies, phase images, and filtered, clipped or overflowed series."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal

from bayesbold.checks.copies import are_one_run
from bayesbold.checks.series import check_filtering, stated_part
from bayesbold.dataset.images import stream_volumes
from bayesbold.notices import collect_notices
from tests.support import scenes
from tests.support.datasets import events_text, save
from tests.support.fmriprep import add_preprocessed
from tests.support.scenes import BRAIN, GRID, LEFT, POINTS, STILL, add_run, codes, response

FAST = (*STILL, "--model", "voxelwise", "--set", "design.learn_latency=false", "design.shared_noise=false")
EVENTS = events_text({"left": scenes.BLOCKS})
RUNS = [f"sub-01_task-hands_run-{number}" for number in (1, 2, 3)]
NEAR_COIL = (1 + 0.8 * np.exp(-np.sum((POINTS - (-22, 0, 6)) ** 2, axis=-1) / 300))[..., None]


def active(seed=0):
    return scenes.bold((2.0 * LEFT, response()), seed=seed)


def add(study, bold, stem="sub-01_task-hands", **sidecar):
    return study.add(stem, bold, EVENTS, GRID.affine, **sidecar)


def test_a_scanners_corrected_copy_counts_once_and_the_original_stays(study):
    add(
        study,
        3 * ndimage.shift(active(), (0.2, 0.3, 0, 0), order=1, mode="nearest"),
        RUNS[0],
        ImageType=["MOCO"],
    )
    add(study, active(), RUNS[1])
    add(study, active(seed=1), RUNS[2]).analyse(*FAST)
    assert study.sidecar()["Runs"] == RUNS[1:]
    assert f"same noise as {RUNS[1]}" in study.warnings()
    assert study.map("z")[BRAIN & ~LEFT].std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_a_copy_is_told_when_it_is_cut_and_a_shared_task_makes_none(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(2, 120, 200)) + 3 * response()[:, None]
    assert not are_one_run(first, second, 0)
    assert are_one_run(first, first[4:], 0)
    assert are_one_run(first, first[:100] + 0.5 * second[:100], 0)
    assert are_one_run(first[:110], first[3:], 3)


@pytest.mark.parametrize("sidecar", [{"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, {}])
def test_a_phase_series_is_left_out_by_its_true_name(study, sidecar):
    noise = np.random.default_rng(0).normal(0, 10, (*BRAIN.shape, scenes.VOLUMES, 2)) @ (1, 1j)
    phase = np.angle(800 * BRAIN[..., None] * np.exp(0.03j * POINTS[..., :1]) + noise)
    add(study, active(), RUNS[0])
    add(study, np.rint(phase * 4096 / np.pi), RUNS[1], **sidecar).analyse(*FAST)
    assert study.sidecar()["Runs"] == RUNS[:1]
    assert "it is the phase image" in study.warnings()


@pytest.mark.parametrize(
    ("metadata", "part"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "M", "MB", "ND"]}, None),
        ({"ImageType": ["ORIGINAL", "PRIMARY", "FMRI", "NONE", "REAL"]}, "real"),
        ({"ComplexImageComponent": "PHASE"}, "phase"),
        ({"ImageType": "P"}, None),
    ],
)
def test_a_sidecar_says_which_part_a_series_is(metadata, part):
    assert stated_part(metadata) == part


def test_a_filtered_run_has_no_error_rate_and_rules_nothing_out(study):
    add(study, signal.filtfilt(*signal.butter(4, 0.12, fs=0.5), active())).analyse(*FAST)
    sidecar = study.sidecar(model="voxelwise")
    assert "filtered_in_time" in codes(sidecar)
    assert sidecar["Decision"]["ErrorRate"] is None
    assert sidecar["Decision"]["RuledOut"] == 0


@pytest.mark.parametrize("volumes", [60, 400])
def test_slow_noise_is_no_filter_but_smoothing_in_time_is(volumes):
    white = np.random.default_rng(volumes).normal(size=(volumes, 300))
    assert not check_filtering("run", signal.lfilter([1], [1, -0.9], white, axis=0), 0.7)
    assert check_filtering("run", ndimage.gaussian_filter1d(white, 1.0, axis=0), 2.0)


def test_clipped_voxels_are_counted_and_placed_and_never_ruled_out(study):
    bold = active() * NEAR_COIL
    ceiling = np.median(bold[LEFT])
    add(study, np.minimum(bold, ceiling)).analyse(*FAST)
    (notice,) = [own for own in study.sidecar()["Notices"] if own["Code"] == "clipped_signal"]
    assert notice["Severity"] == "warning"
    assert np.linalg.norm(np.subtract(notice["Place"], (-22, 0, 6))) < 9
    ruled_out = study.map("ruledout", "voxelwise")
    assert not ruled_out[(bold > ceiling).mean(axis=-1) > 0.1].any()
    assert ruled_out[BRAIN].mean() > 0.5


@pytest.mark.parametrize(("unsigned", "signed"), [("<u2", "<i2"), (">u2", ">i2"), ("u1", "i1")])
def test_overflowed_integers_are_read_as_they_were_meant(tmp_path, unsigned, signed):
    bold = (active() * NEAR_COIL)[..., :3]
    meant = np.rint(bold * 0.7 * np.iinfo(unsigned).max / bold.max()).astype(unsigned)
    header = nib.Nifti1Header(endianness=">" if unsigned[0] == ">" else "<")
    nib.Nifti1Image(meant.view(signed), GRID.affine, header, dtype=signed).to_filename(tmp_path / "bold.nii")
    with collect_notices() as notices:
        read = np.stack(list(stream_volumes(tmp_path / "bold.nii")), axis=-1)
    np.testing.assert_array_equal(read, meant)
    assert [notice.code for notice in notices] == ["overflowed_integers"]


def test_values_that_are_truly_negative_stay_so(tmp_path):
    values = np.random.default_rng(0).integers(-32768, 32767, (12, 12, 12, 2), dtype=np.int16)
    nib.Nifti1Image(values, np.eye(4)).to_filename(tmp_path / "bold.nii")
    np.testing.assert_array_equal(np.stack(list(stream_volumes(tmp_path / "bold.nii")), axis=-1), values)


@pytest.mark.parametrize("has_signal", [True, False])
def test_what_one_runs_mask_misses_is_analysed_or_named(study, has_signal):
    missed = np.linalg.norm(POINTS - (-30, 0, 8), axis=-1) < 22
    for seed, stem in enumerate(RUNS[:2]):
        bold = active(seed) * (1 if has_signal or not seed else 1 - 0.95 * missed[..., None])
        root = add_preprocessed(add(study, bold, stem), stem, bold, "space-T1w", affine=GRID.affine)
    save(study.path("space-T1w_desc-brain_mask.nii.gz", RUNS[1], root), BRAIN & ~missed, GRID.affine)
    study.analyse(*FAST, "--derivatives", root)
    stem = "sub-01_task-hands_space-T1w"
    (notice,) = [own for own in study.sidecar(stem=stem)["Notices"] if own["Code"] == "tight_mask"]
    assert "run-2_space-T1w_desc-brain_mask" in notice["Text"]
    assert notice["Severity"] == ("note" if has_signal else "warning")
    assert study.map(stem=stem)[LEFT].mean() == pytest.approx(2 * has_signal, abs=0.15)


@pytest.mark.parametrize("late", [0, 5])
def test_a_response_of_the_whole_brain_is_no_damage_but_a_dim_volume_still_is(study, late):
    breaths = scenes.stimulus(np.arange(14, 220, 42), 8)
    bold = scenes.bold((5.0 * BRAIN, response(breaths, late)))
    bold[..., 70] *= 0.94
    study.add(bold=bold, events=events_text({"left": breaths}), affine=GRID.affine).analyse(*FAST)
    assert [name for name in study.design() if name.startswith("censored")] == ["censored_70"]


def test_damage_is_judged_beyond_a_small_mask(study):
    """The region also answers to something that the events do not name."""
    unnamed = scenes.stimulus([30, 110, 190], 4)
    mask = save(study.folder / "mask.nii", LEFT, GRID.affine)
    add_run(study, (2.0 * LEFT, response()), (9.0 * LEFT, response(unnamed))).analyse(*FAST, "--mask", mask)
    assert not [name for name in study.design() if name.startswith("censored")]


def test_a_column_of_sizes_that_is_not_used_is_named(study):
    rows = "".join(f"{onset}\t18\tleft\t{number % 3}\n" for number, onset in enumerate(scenes.BLOCKS.onsets))
    study.add(bold=active(), events=f"onset\tduration\ttrial_type\tAmplitude\n{rows}", affine=GRID.affine)
    assert "--set design.modulators=amplitude" in study.analyse(*FAST).err
    assert "warning" not in study.analyse(*FAST, "design.modulators=amplitude", "--overwrite").err


def test_fmripreps_output_needs_no_raw_image(study):
    root = add_preprocessed(
        add(study, active()), "sub-01_task-hands", active(), "space-T1w", affine=GRID.affine
    )
    study.path("bold.nii.gz").unlink()
    study.analyse(*FAST, "--derivatives", root, quick=["--no-report"])
    assert study.map(stem="sub-01_task-hands_space-T1w")[LEFT].mean() == pytest.approx(2, abs=0.15)
