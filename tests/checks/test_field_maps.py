"""Field maps in other units than they say, and runs that are distorted in opposite ways."""

import json

import nibabel as nib
import numpy as np
import pytest

from bayesbold.config.schema import Config
from bayesbold.dataset.fieldmaps import read_encoding
from bayesbold.dataset.runs import ImageFile
from bayesbold.errors import DataError
from bayesbold.notices import collect_notices
from bayesbold.preprocess.task import preprocess_task
from bayesbold.space.warp import world_points
from bayesbold.workflow.participant.level import plan_subject
from tests.preprocess.test_distortion import misplacement, still_run
from tests.support.datasets import save
from tests.support.fieldmaps import RAS, READOUT, Scanner, true_field

SCANNER = Scanner(RAS, "j")


def restore(study, name, change, **sidecar):
    """Store one image of the field map in another way."""
    path = study.raw / f"sub-01/fmap/sub-01_{name}.nii.gz"
    save(path, change(nib.load(path).get_fdata()), RAS.affine)
    about = path.with_name(f"sub-01_{name}.json")
    about.write_text(json.dumps(json.loads(about.read_text()) | sidecar))


def preprocessed(study, **settings):
    config = Config(**settings)
    (task,) = plan_subject(study.raw, "01", config, None, [])
    with collect_notices() as notices:
        data = preprocess_task(task.runs, config.preprocessing)
    return data, {notice.code: notice for notice in (*task.notices, *notices)}


def add_noisy_run(study, scanner, label="A", **sidecar):
    noise = np.random.default_rng(ord(label)).normal(0, 3, (*RAS.shape, 6))
    bold = np.abs(scanner.epi()[..., None] + noise)
    events = "onset\tduration\ttrial_type\n0\t2\tleft\n"
    stem = "sub-01_task-hands" + f"_dir-{label}" * (label != "A")
    return study.add(stem, bold, events, RAS.affine, **scanner.sidecar() | sidecar)


@pytest.mark.parametrize(
    ("change", "sidecar"),
    [
        (lambda values: np.rint(values * 500 / 4096), {}),
        (lambda values: values / 4096, {}),
        (lambda values: np.rint((values + 4096) / 8192 * 65535), {}),
        (lambda values: values, {"Units": "rad"}),
    ],
    ids=["to 500", "in half turns", "unsigned", "integers that say rad"],
)
def test_a_phases_scale_is_taken_from_the_data(study, change, sidecar):
    SCANNER.write_fieldmap(still_run(study, SCANNER).raw, "phasediff")
    restore(study, "phasediff", change, **sidecar)
    assert misplacement(study, SCANNER) < 0.3


@pytest.mark.parametrize(("units", "period"), [("Hz", 120), ("rad/s", 240 * np.pi)])
def test_a_wrapped_field_is_unwrapped(study, units, period):
    SCANNER.write_fieldmap(still_run(study, SCANNER).raw, units)
    restore(study, "fieldmap", lambda values: (values + period / 2) % period - period / 2)
    assert misplacement(study, SCANNER) < 0.3


def test_a_masked_phase_that_hides_its_scale_gets_a_warning(study):
    SCANNER.write_fieldmap(add_noisy_run(study, SCANNER).raw, "phasediff")
    # Where the field is this weak, the phase does not wrap.
    magnitude = nib.load(study.raw / "sub-01/fmap/sub-01_magnitude1.nii.gz").get_fdata()
    is_calm = (magnitude > 400) & (np.abs(true_field(world_points(RAS))) < 40).reshape(RAS.shape)
    restore(study, "phasediff", lambda values: np.rint(values / 8).clip(-200, 200) * is_calm)
    assert preprocessed(study)[1]["unknown_phase_scale"].forbids_ruling_out


def test_a_pair_with_one_true_direction_gets_a_warning(study):
    SCANNER.write_fieldmap(add_noisy_run(study, SCANNER).raw, "epi")
    restore(study, "dir-B_epi", lambda values: SCANNER.image(0.6 * SCANNER.epi().ravel(), seed=3))
    notice = preprocessed(study)[1]["distortion_unchanged"]
    assert "do not differ" in notice.text
    assert notice.forbids_ruling_out


def test_opposite_runs_correct_each_other_or_get_a_warning(study):
    add_noisy_run(study, SCANNER, "P")
    add_noisy_run(study, Scanner(RAS, "j-"), "Q")
    data, notices = preprocessed(study, combine=["dir"])
    assert "runs_correct_each_other" in notices
    assert "opposite_distortions" not in notices
    for run in data.runs:
        assert run.distortion.fit_after > run.distortion.fit_before + 0.05
        assert run.distortion.field.values.max() == pytest.approx(85, rel=0.2)
    assert preprocessed(study, combine=["dir"], ignore=["fieldmaps"])[1][
        "opposite_distortions"
    ].forbids_ruling_out


@pytest.mark.parametrize(
    "timing",
    [{"EstimatedTotalReadoutTime": READOUT}, {"EstimatedEffectiveEchoSpacing": READOUT / (RAS.shape[1] - 1)}],
)
def test_philipss_estimates_serve_but_its_axis_does_not(tmp_path, timing):
    sidecar = tmp_path / "bold.json"
    file = ImageFile(tmp_path / "bold.nii", (sidecar,))
    sidecar.write_text(json.dumps(timing | {"PhaseEncodingAxis": "j"}))
    with pytest.raises(DataError, match="lacks the polarity, so state whether it is j or j-"):
        read_encoding(file, RAS)
    sidecar.write_text(json.dumps(timing | {"PhaseEncodingDirection": "j-"}))
    with collect_notices() as notices:
        assert read_encoding(file, RAS).seconds == pytest.approx(-READOUT)
    assert [notice.code for notice in notices] == ["estimated_readout_time"]
