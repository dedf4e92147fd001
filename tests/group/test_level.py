import json

import nibabel as nib
import numpy as np
import pytest

from bayesbold.dataset.events import Stimulus
from tests.support.datasets import BLOCKS, QUICK, Study, simulate, truth
from tests.support.fmriprep import SPACE, add_preprocessed
from tests.support.tools import validate

AGES = np.random.default_rng(0).permutation(np.linspace(20, 58, 20))
ACTIVE = truth() > 0


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The effect grows by 2% of itself a year. One subject is very noisy, and another lacks the top slices."""
    study = Study(tmp_path_factory.mktemp("cohort"))
    for number, age in enumerate(AGES, 1):
        left, stem = BLOCKS["left"], f"sub-{number:02}_task-hands"
        stimuli = {
            **BLOCKS,
            "left": Stimulus(left.onsets, left.durations, left.amplitudes * (1 + 0.02 * (age - 39))),
        }
        bold = simulate(number, stimuli=stimuli, noise=20 if number == 1 else 0.5)
        bold[:, :, 8:] *= number != 2
        prepared = add_preprocessed(study.add(stem), stem, bold)
    rows = [f"sub-{number:02}\t{age}\t{'FM'[number % 2]}\n" for number, age in enumerate(AGES, 1)]
    (study.raw / "participants.tsv").write_text("participant_id\tage\tsex\n" + "".join(rows[::-1]))
    study.analyse(
        "--derivatives",
        prepared,
        "--contrast",
        "left=left",
        "--model",
        "voxelwise",
        "--set",
        "design.allow_unusable=true",
        "--draws",
        "8",
        "--decision",
        "calibrated",
        "--set",
        "decision.surrogates=99",
    )
    study.analyse("--set", "group.covariates=[age, sex]", level="group", quick=())
    return study


def group_map(study, contrast, stat, extension=".nii.gz"):
    path = (
        study.out
        / f"group/task-hands_space-{SPACE}_res-2_contrast-{contrast}_stat-{stat}_desc-group_statmap{extension}"
    )
    return json.loads(path.read_text()) if extension == ".json" else nib.load(path).get_fdata()


def test_the_effect_and_a_slope_are_recovered_from_a_table_in_another_order(study):
    assert group_map(study, "left", "effect")[ACTIVE].mean() == pytest.approx(truth()[ACTIVE].mean(), rel=0.1)
    unsmoothed = nib.load(
        next(study.out.glob("group/*leftByAge_stat-effect_desc-glm_statmap.nii.gz"))
    ).get_fdata()
    assert unsmoothed[ACTIVE].mean() == pytest.approx(0.02 * truth()[ACTIVE].mean(), rel=0.15)
    assert group_map(study, "leftByAge", "z")[ACTIVE].mean() > 3
    assert (group_map(study, "left", "decision")[ACTIVE] == 1).all()
    assert not group_map(study, "leftBySexM", "decision")[ACTIVE].any()
    assert group_map(study, "left", "z", ".json")["Converged"]


def test_one_noisy_subject_does_not_lead(study):
    subjects = np.array(
        [study.map(stem=f"sub-{number:02}_task-hands_space-{SPACE}_res-2") for number in range(1, 21)]
    )
    quiet = (subjects != 0).all(axis=0) & ~ACTIVE
    assert group_map(study, "left", "effect")[quiet].std() < 0.3 * subjects.mean(axis=0)[quiet].std()


def test_partial_coverage_is_used_and_counted(study):
    assert (
        group_map(study, "left", "coverage")[9, 11, 9] == group_map(study, "left", "coverage")[9, 11, 6] - 1
    )


def test_there_is_a_report_and_the_output_is_valid(study):
    assert "20 subjects entered a random-effects model" in (study.out / "group.html").read_text()
    validate(study.out)


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--set", "group.covariates=height"], 65, "no column 'height'"),
        (["--participant-label", "01", "02"], 65, "2 subjects are too few"),
        (["--task", "feet"], 66, "first run the participant level"),
        ([], 73, "--overwrite"),
    ],
)
def test_what_cannot_be_done_is_refused(study, flags, code, message):
    outcome = study.run(*flags, level="group", quick=QUICK)
    assert outcome.code == code
    assert message in outcome.error
