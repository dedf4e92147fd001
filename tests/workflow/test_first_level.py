"""Combined runs, F contrasts, responses that come and go, and `fit_runs`."""

import io

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm import ARModel, OLSModel

import bayesbold
from bayesbold.dataset.events import Stimulus
from bayesbold.design.contrasts import parse_rows, parse_sessions
from bayesbold.design.plan import Contrast
from bayesbold.errors import UsageError
from bayesbold.first_level.f_contrast import f_contrast_data
from benchmarks.real_data import real_task
from tests.support.datasets import GRID, QUICK, STEM, events_text, simulate, standard_bold, truth
from tests.support.tools import validate

FAST = ("--model", "voxelwise", "--draws", "8")
EVENTS = pd.read_csv(io.StringIO(events_text()), sep="\t")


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
    ours = (
        f_contrast_data("", contrast, [run], task.preprocessed.anatomy, task.config.null_maps)
        .classical_maps[0]
        .values
    )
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


def test_fit_runs_gives_the_commands_maps_and_leaves_no_file(study, tmp_path, monkeypatch):
    study.add(f"{STEM}_run-1").add(f"{STEM}_run-2", simulate(1))
    study.analyse("--contrast", "hands=left-right", "any=left,right", "--model", "sparse")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    runs = [
        nib.Nifti1Image(np.float32(standard_bold()), GRID.affine),
        study.path("bold.nii.gz", f"{STEM}_run-2"),
    ]
    results = bayesbold.fit_runs(runs, [EVENTS] * 2, {"hands": "left-right", "any": "left,right"}, t_r=2)
    for stat in ("effect", "decision"):
        np.testing.assert_array_equal(
            results["hands"].maps[stat].get_fdata(), study.map(stat, "sparse", "hands")
        )
    np.testing.assert_array_equal(results["any"].maps["F"].get_fdata(), study.map("F", "refined", "any"))
    np.testing.assert_array_equal(results["any"].classical["F"].get_fdata(), study.map("F", "glm", "any"))
    assert not list(scratch.iterdir())


def test_fit_runs_takes_nilearns_modulation_and_confounds():
    image, left = nib.Nifti1Image(np.float32(standard_bold()), GRID.affine), truth() > 0

    def effect(events, **more):
        result = bayesbold.fit_runs(image, events, "left", t_r=2, model="voxelwise", **more)["left"]
        return result.classical["effect"].get_fdata()[left].mean() / truth()[left].mean()

    assert effect(EVENTS.assign(modulation=2.0), high_pass=0) == pytest.approx(0.5, abs=0.03)
    assert abs(effect(EVENTS, confounds=standard_bold()[left].mean(axis=0)[:, None])) < 0.2
    with pytest.raises(bayesbold.BayesBoldError, match=r"^run-1_events\.tsv: the contrast 'feet'"):
        bayesbold.fit_runs(image, EVENTS, "feet", t_r=2)
