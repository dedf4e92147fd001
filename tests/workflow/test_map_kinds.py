"""Maps from other software that are no Z maps, or that store one in an awkward way."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from bayesbold.contrast.statistics import t_to_z
from tests.support.datasets import map_command
from tests.workflow.test_zmaps import AFFINE, BLOB, BRAIN, z_values


def fit(folder, values, *flags, name="map.nii", change=lambda image: None):
    image = nib.Nifti1Image(np.asarray(values, np.float32), AFFINE)
    change(image)
    image.to_filename(folder / name)
    return map_command(folder / name, "--out", folder / "out", "--model", "sparse", "--no-report", *flags)


def marks_and_warnings(folder):
    (path,) = (folder / "out").rglob("*stat-decision_desc-sparse_statmap.nii.gz")
    sidecar = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text())
    return nib.load(path).get_fdata() != 0, " ".join(sidecar["Warnings"])


def finds_the_blob(folder):
    marks = marks_and_warnings(folder)[0]
    return marks[BLOB].mean() > 0.95 and marks[~BLOB].sum() < 0.1 * BLOB.sum()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (0.2 * z_values(), "sd of 0.2"),
        (25 * z_values(), "sd of 2"),
        (z_values() ** 2, "one sign"),
        (stats.norm.sf(z_values()) * BRAIN, "one sign"),
        (np.abs(z_values()), "one sign"),
    ],
)
def test_values_that_are_no_z_are_refused(tmp_path, values, cause):
    outcome = fit(tmp_path, values)
    assert outcome.code == 65
    assert all(part in outcome.error for part in ("map.nii", "no Z map", cause, "zstat1"))


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda image: image.header.set_intent("f test", (2, 80)), "F"),
        (lambda image: image.header.set_intent("p value"), "p"),
        (lambda image: image.header.__setitem__("descrip", "SPM{F_[2.0,80.0]}"), "F"),
        (lambda image: image.header.__setitem__("descrip", "Contrast 1: faces"), "effect"),
    ],
)
def test_a_header_that_declares_another_statistic_is_believed(tmp_path, change, kind):
    assert f"declares {kind} values" in fit(tmp_path, z_values(), change=change).error


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_peak_is_capped_and_counted(tmp_path, sign):
    z = z_values()
    assert fit(tmp_path, sign * np.where(z > 6, np.inf, z)).code == 0
    assert finds_the_blob(tmp_path)
    assert f"{(z > 6).sum()} infinite values" in marks_and_warnings(tmp_path)[1]


@pytest.mark.parametrize(
    ("background", "dtype"), [(0, "i2"), (0, "u1"), (1e-12, "f4"), (-999, "f4"), (-np.inf, "f4")]
)
def test_any_background_is_left_out(tmp_path, background, dtype):
    values = np.where(BRAIN, z_values(), background)
    assert fit(tmp_path, values, change=lambda image: image.set_data_dtype(dtype)).code == 0
    assert finds_the_blob(tmp_path)
    assert marks_and_warnings(tmp_path)[1] == ""


def test_a_volume_of_an_afni_bucket_is_picked_by_label_or_number(tmp_path):
    def label(image):
        attributes = {
            "BRICK_LABS": "Full_Fstat~go#0_Coef~go#0_Tstat",
            "BRICK_STATSYM": "Ftest(1,20);none;Ttest(20)",
        }
        text = "".join(
            f'<AFNI_atr atr_name="{key}" >\n "{each}"\n</AFNI_atr>' for key, each in attributes.items()
        )
        image.header.extensions.append(nib.nifti1.Nifti1Extension(4, text.encode()))

    t = np.random.default_rng(0).standard_t(20, BRAIN.shape) * BRAIN + 8 * BLOB
    bucket = np.stack([t**2, 0.1 * t, t], axis=-1)[:, :, :, None]
    assert (
        "--volume: 0 (Full_Fstat), 1 (go#0_Coef), 2 (go#0_Tstat)" in fit(tmp_path, bucket, change=label).error
    )
    assert "declares F" in fit(tmp_path, bucket, "--volume", "0", change=label).error
    assert "declares effect" in fit(tmp_path, bucket, "--volume", "go#0_Coef", change=label).error
    assert fit(tmp_path, bucket, "--volume", "go#0_Tstat", change=label).code == 0
    assert finds_the_blob(tmp_path)
    effect = nib.load(next((tmp_path / "out").rglob("*stat-effect_desc-sparse_statmap.nii.gz"))).get_fdata()
    assert effect[BLOB].mean() == pytest.approx(t_to_z(t[BLOB], 20).mean(), rel=0.1)
