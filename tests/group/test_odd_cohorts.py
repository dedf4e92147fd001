"""A few patients, a single case, and maps that do not lie about 0."""

import numpy as np
import pytest

import bayesbold
from tests.group.test_effect_maps import BLOB, FAST, analyse, result, subject_maps, write
from tests.support.datasets import group_command

CORE = BLOB > 0.5


def compare(folder, sizes):
    """The subjects with an effect are the patients."""
    rows = [f"sub-{number:02}\t{'patient' if size else 'control'}\n" for number, size in enumerate(sizes, 1)]
    (folder / "people.tsv").write_text("participant_id\tdiagnosis\n" + "".join(rows))
    paths = write(folder, subject_maps(sizes, count=len(sizes)))
    return analyse(
        folder, paths, *FAST, "--participants", folder / "people.tsv", "--set", "group.covariates=diagnosis"
    )


@pytest.mark.parametrize(("patients", "size"), [(1, 6.0), (3, 3.0), (4, 3.0), (8, 3.0)])
def test_a_few_patients_are_told_from_many_controls(tmp_path, patients, size):
    outcome = compare(tmp_path, [0] * 24 + [size] * patients)
    assert "warning" not in outcome.err
    assert (result(tmp_path, "decision", "meanByDiagnosisPatient")[CORE] == 1).all()
    effect = result(tmp_path, "effect", "meanByDiagnosisPatient")
    assert effect[CORE].mean() == pytest.approx(size * BLOB[CORE].mean(), abs=3 * 0.5 / patients**0.5)


def test_a_single_cases_p_is_its_rank_among_the_subjects(tmp_path):
    compare(tmp_path, [0] * 24 + [6])
    sidecar = result(tmp_path, "z", "meanByDiagnosisPatient", extension=".json")
    assert sidecar["Evidence"]["PValue"] == pytest.approx(1 / 25)


def test_too_few_controls_for_a_single_case_are_named(tmp_path):
    assert "a single case needs 19 controls" in compare(tmp_path, [0] * 12 + [6]).err
    assert not result(tmp_path, "decision", "meanByDiagnosisPatient").any()


def test_accuracies_need_their_chance_level(tmp_path):
    paths = write(tmp_path, 0.5 + 0.1 * subject_maps())
    refused = group_command(*paths, "--out", tmp_path / "refused", *FAST)
    assert refused.code == 65
    assert "cope1.nii" in refused.err
    assert "group.null_value" in refused.err
    assert not list(tmp_path.glob("refused/*statmap*"))

    analyse(tmp_path, paths, *FAST, "--set", "group.null_value=0.5")
    analyse(tmp_path / "centred", write(tmp_path / "centred", 0.1 * subject_maps()), *FAST)
    np.testing.assert_allclose(result(tmp_path, "effect"), result(tmp_path / "centred", "effect"), atol=1e-3)
    assert (result(tmp_path, "decision")[CORE] == 1).all()
    assert group_command(*paths, "--out", tmp_path / "out", *FAST, "--set", "group.null_value=0.4").code == 73


def test_a_comparison_of_accuracies_needs_no_chance_level():
    is_patient = np.repeat([0.0, 1.0], 12)
    design = {"controls": 1 - is_patient, "patients": is_patient}
    maps = list(0.5 + 0.1 * subject_maps(2 * is_patient))
    (found,) = bayesbold.fit_group(maps, design, "patients - controls").values()
    assert (found.maps["decision"].get_fdata()[CORE] == 1).all()


def test_the_chance_level_cancels_between_sessions(tmp_path):
    pre = write(tmp_path, 0.5 + 0.1 * subject_maps(0, 1, 10), "sub-{:02}_ses-01_con.nii")
    post = write(tmp_path, 0.5 + 0.1 * subject_maps(2, 2, 10), "sub-{:02}_ses-02_con.nii")
    analyse(tmp_path, pre + post, *FAST, "--set", "group.sessions=02-01", "group.null_value=0.5")
    assert np.median(result(tmp_path, "effect", "mean02Minus01")) == pytest.approx(0, abs=0.02)
