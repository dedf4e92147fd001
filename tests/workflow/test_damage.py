"""Damaged volumes, a strong bias field and several echoes: what the scanner does to the images."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from bayesbold.config.schema import Config
from bayesbold.dataset.images import Volume
from bayesbold.dataset.index import find_runs
from bayesbold.preprocess.mask import brain_mask
from bayesbold.preprocess.outliers import damaged_volumes
from bayesbold.preprocess.reference import bold_volumes
from benchmarks.real_data import CONTRASTS
from tests.support.datasets import GRID, command, standard_bold, truth
from tests.support.real_results import assert_sound_results

FAST = ("--contrast", "left=left", "--model", "sparse", "--draws", "16")


def noise_alone(volume):
    return np.random.default_rng(0).rayleigh(0.01 * volume.max(), volume.shape)


def lost_slices(volume):
    return volume * (np.abs(np.arange(volume.shape[2]) - volume.shape[2] // 2) > 1)


DAMAGE = {
    "blank": (lambda volume: 0 * volume, [40]),
    "blank at first": (lambda volume: 0 * volume, [0]),
    "missing": (lambda volume: np.nan * volume, [17]),
    "dim": (lambda volume: 0.8 * volume, [40, 41]),
    "bright": (lambda volume: 1.5 * volume, [30]),
    "lost slices": (lost_slices, [12]),
    "noise at the end": (noise_alone, list(range(72, 80))),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_volume_is_censored_and_costs_nothing_else(study, kind):
    damage, numbers = DAMAGE[kind]
    bold = standard_bold().astype(float)
    for number in numbers:
        bold[..., number] = damage(bold[..., number])
    study.add(bold=bold).analyse(*FAST)
    assert study.gain() == pytest.approx(1, abs=0.1)
    assert (study.map("decision", "sparse")[truth() > 0] == 1).mean() > 0.9
    design = json.loads(study.path("design.json", root=study.out).read_text())
    assert design["CensoredVolumes"] == numbers
    assert "censored" in study.warnings()


def test_censoring_can_be_switched_off(study):
    bold = standard_bold().copy()
    bold[..., 40] *= 0.8
    study.add(bold=bold).analyse(*FAST, "--set", "design.censor_outliers=false")
    assert "censored" not in study.warnings()
    assert np.median(study.map("variance")[truth() > 0]) > 0.25


@pytest.mark.parametrize("seed", range(5))
def test_drift_activation_and_noise_are_no_damage(seed):
    rng, times = np.random.default_rng(seed), np.arange(120)[:, None]
    activation = 0.08 * (times // 10 % 2) * (rng.random(2000) < 0.2)
    signal = 800 * (1 + rng.uniform(-0.1, 0.1) * times / 120 + activation + rng.normal(0, 0.03, (120, 2000)))
    assert not damaged_volumes(signal.astype(np.float32), np.arange(2000) // 200).any()


def test_a_real_map_is_sound_and_three_damaged_volumes_leave_it_as_it_was(real_data, tmp_path):
    shutil.copytree(real_data / "forrest_localizer", tmp_path / "raw", copy_function=shutil.copyfile)
    flags = ["--contrast", f"main={CONTRASTS['forrest_localizer']}"]
    assert command(tmp_path / "raw", tmp_path / "clean", "participant", *flags).code == 0
    assert_sound_results("forrest_localizer", tmp_path / "clean")
    flags += ["--model", "sparse", "--skip-bids-validation"]
    path = sorted((tmp_path / "raw").rglob("*_bold.nii.gz"))[0]
    image = nib.load(path)
    bold = image.get_fdata(dtype=np.float32)
    bold[..., 30], bold[..., 71], bold[..., 110] = 0, 1.3 * bold[..., 71], lost_slices(bold[..., 110])
    nib.Nifti1Image(bold, image.affine, image.header).to_filename(path)
    assert command(tmp_path / "raw", tmp_path / "damaged", "participant", *flags).code == 0
    clean, damaged = (
        nib.load(next((tmp_path / out).rglob("*stat-decision_desc-sparse_statmap.nii.gz"))).get_fdata()
        for out in ("clean", "damaged")
    )
    dice = 2 * np.sum((clean == damaged) & (clean != 0)) / (np.sum(clean != 0) + np.sum(damaged != 0))
    print(f"Dice {dice:.3f}")
    assert dice > 0.9
    assert "30, 71, 110" in (tmp_path / "damaged/sub-01.html").read_text()


@pytest.mark.parametrize("axis", [0, 1, 2, "centre"])
def test_a_fourfold_bias_field_leaves_the_mask_whole(axis):
    reference = standard_bold().mean(axis=3)
    places = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID.shape), indexing="ij")
    ramp = sum(each**2 for each in places) if axis == "centre" else places[axis]
    whole = brain_mask(Volume(reference, GRID))
    field = 4 ** ((ramp - ramp[whole].min()) / np.ptp(ramp[whole])).clip(0, 1)
    found = brain_mask(Volume((reference * field).astype(np.float32), GRID))
    assert found[whole].mean() > 0.98
    assert found[truth() > 0].all()


def test_real_echoes_are_combined_as_their_fitted_decay_prescribes(real_data):
    (run,) = find_runs(real_data / "multiecho_tedana", "01", Config().selection)
    times = np.array([echo.metadata()["EchoTime"] for echo in run.echoes])
    echoes = np.array([nib.load(echo.path).get_fdata() for echo in run.echoes])
    means = echoes.mean(axis=-1)
    brain = (
        (means[0] > 0.5 * np.quantile(means[0], 0.9))
        & (np.diff(means, axis=0) < 0).all(axis=0)
        & (means[2] > 0)
    )
    rate = -np.polyfit(times, np.log(means[:, brain]), 1)[0]
    weights = times[:, None] * np.exp(-times[:, None] * rate)
    expected = np.einsum("ev,evt->vt", weights / weights.sum(axis=0), echoes[:, brain])
    combined = np.stack(list(bold_volumes(run)), axis=-1)[brain]
    assert np.median(np.abs(combined / expected - 1)) < 0.02
    fluctuations = [(each / each.mean(axis=1, keepdims=True)).ravel() for each in (combined, expected)]
    print(
        "median difference", np.median(np.abs(combined / expected - 1)), "r", np.corrcoef(*fluctuations)[0, 1]
    )
    assert np.corrcoef(*fluctuations)[0, 1] > 0.99
