"""Combined runs, F contrasts, responses that come and go, and `fit_runs`."""

import numpy as np
import pytest
from nilearn.glm import ARModel, OLSModel

from bayesbold.dataset.events import Stimulus
from bayesbold.design.contrasts import parse_rows, parse_sessions
from bayesbold.design.plan import Contrast
from bayesbold.errors import UsageError
from bayesbold.first_level.contrast import plain_contrast
from benchmarks.real_data import real_task
from tests.support.datasets import QUICK, STEM, events_text, simulate, truth
from tests.support.tools import validate

FAST = ("--model", "voxelwise", "--draws", "8")


def test_runs_of_other_directions_and_sessions_are_combined(study):
    for seed, middle in enumerate(
        ["ses-a_task-hands_dir-AP", "ses-a_task-hands_dir-PA", "ses-b_task-hands_dir-AP"]
    ):
        study.add(f"sub-01_{middle}", simulate(seed))
    study.analyse("--combine", "dir", *FAST)
    study.analyse("--combine", "dir", "session", *FAST)
    stems = ("sub-01_ses-b_task-hands", "sub-01_ses-a_task-hands", STEM)
    variances = [np.median(study.map("variance", stem=each)[truth() > 0]) for each in stems]
    assert variances[0] / np.array(variances) == pytest.approx([1, 2, 3], rel=0.25)
    assert study.gain() == pytest.approx(1, abs=0.05)
    validate(study.out)
    assert "use one or the other" in study.run("--combine", "dir", "--per-run").error


def test_an_f_contrast_marks_what_any_row_shows(study):
    contrasts = ("any=left, right, left-right", "one=left", "same=left, 2*left")
    study.add(f"{STEM}_run-1").add(f"{STEM}_run-2", simulate(1)).analyse(
        "--contrast", *contrasts, *FAST, quick=QUICK[:1]
    )
    either, marks = (truth("left") > 0) | (truth("right") > 0), study.map("decision", contrast="any")
    assert (marks[either] == 1).all()
    assert np.mean(marks[~either]) < 0.01
    t = study.map(contrast="one") ** 2 / np.maximum(study.map("variance", contrast="one"), 1e-20)
    np.testing.assert_allclose(study.map("F", contrast="same"), t, rtol=0.01, atol=0.01)
    quiet = (study.map("variance", contrast="one") > 0) & ~either
    assert study.map("z", contrast="any")[quiet].std() == pytest.approx(1, abs=0.12)
    assert float(study.table("contrast-any_desc-glm_clusters.tsv")["p_fwe"][0]) < 0.05
    assert "left, right, left - right" in (study.out / "sub-01.html").read_text()


@pytest.mark.parametrize("order", [0, 1])
def test_the_f_of_real_data_is_nilearns(real_data, order):
    """nilearn gets our autocorrelation, since its own estimate is neither smoothed nor corrected for bias."""
    task = real_task(
        "decnef_perception", ignore=["t1w", "motion", "slicetiming"], **{"design.ar_order": order}
    )
    rows, run = [{"living": 1, "gaussian": -1}, {"non_living": 1, "gaussian": -1}], task.runs[0]
    contrast = Contrast("any", "any", rows[0] | rows[1], rows)
    ours = plain_contrast("", contrast, [run], task.preprocessed.anatomy, task.config.null_maps).f
    matrix, vectors, theirs = run.design.matrix(), np.array([run.design.vector(row) for row in rows]), []
    for voxel in range(0, len(ours), 100):
        model = ARModel(matrix, run.fit.autoregression[:, voxel]) if order else OLSModel(matrix)
        theirs.append(model.fit(run.data.signal[:, [voxel]].astype(float)).Fcontrast(vectors).F.item())
    assert np.corrcoef(ours[::100], theirs)[0, 1] > 0.98
    assert np.median(ours[::100] / theirs) == pytest.approx(1, abs=0.02)


def test_commas_and_sessions_are_parsed():
    assert parse_rows("a-b, `b, c`") == [{"a": 1, "b": -1}, {"b, c": 1}]
    assert parse_sessions("ses-02-ses-01") == parse_sessions("02-01") == {"02": 1, "01": -1}
    assert parse_sessions("(2+3)/2 - 1") == {"2": 0.5, "3": 0.5, "1": -1}
    for text in ("0,5*a", "1, -1", "a,"):
        with pytest.raises(UsageError):
            parse_rows(text)


@pytest.mark.parametrize("model", ["dynamic", "nonseparable"])
def test_a_response_that_reverses_is_found_at_its_times(study, model):
    onsets = np.arange(10, 390, 24.0)
    shown, true = (
        Stimulus(onsets, np.full(16, 10.0), each) for each in (np.ones(16), np.linspace(1, -1, 16))
    )
    study.add(
        bold=simulate(stimuli={"left": true}, volumes=200, noise=1.0), events=events_text({"left": shown})
    )
    assert "respond during part of the run" in study.analyse("--model", model).err
    marks, active = study.map("decisionseries", model), truth() > 1.5  # the larger sphere
    assert not study.map("decision", model).any()
    assert np.mean(marks[active, 15] == 1) > 0.8
    assert np.mean(marks[active, 185] == -1) > 0.8
    assert np.mean(marks[truth() == 0].any(axis=1)) < 0.01
