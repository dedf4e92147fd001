"""Whole BIDS Stats Models, from their first node to their last."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.events import Stimulus
from bayesbold.errors import DataError
from bayesbold.second_level.design import node_design
from bayesbold.stats_models.model import StatsModel
from tests.support.datasets import BLOCKS, Study, simulate, truth
from tests.support.fmriprep import add_preprocessed

FAST = ("--model", "voxelwise", "--draws", "8", "--decision", "ppm", "--set", "decision.surrogates=99")
ACTIVE = truth() > 0
PEOPLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{number:02}" for number in range(1, 11)],
        "sex": ["F", "male"] * 5,
        "age": [21, 35, 48, 27, 62, 55, 33, 41, 58, 24],
        "group": ["equalRange"] * 5 + ["equalIndifference"] * 5,
    }
)
RUN = {
    "Level": "Run",
    "Name": "run",
    "Model": {"X": ["trial_type.left", "trial_type.right", 1]},
    "Contrasts": [{"Name": "left", "ConditionList": ["trial_type.left"], "Weights": [1], "Test": "t"}],
}
MEAN = {"Model": {"X": [1]}, "DummyContrasts": {"Test": "t"}}


def size(study, name):
    (path,) = study.out.glob(f"group/*{name}_stat-effect_desc-glm_statmap.nii.gz")
    return nib.load(path).get_fdata()[ACTIVE].mean() / truth()[ACTIVE].mean()


def write_model(study, nodes, edges=()):
    edges = [{"Source": a, "Destination": b, **more} for a, b, more in edges]
    (path := study.folder / "model.json").write_text(json.dumps({"Nodes": [RUN, *nodes], "Edges": edges}))
    return path


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    """The response is 1 before, and afterwards 1.5 in men and 2 in women."""
    study, left = Study(tmp_path_factory.mktemp("visits")), BLOCKS["left"]
    PEOPLE.to_csv(study.raw / "participants.tsv", sep="\t", index=False)
    for number, subject in enumerate(PEOPLE["participant_id"]):
        for session, gain in {"pre": 1, "post": 2 - 0.5 * (number % 2)}.items():
            stem, stimuli = (
                f"{subject}_ses-{session}_task-hands",
                {**BLOCKS, "left": Stimulus(left.onsets, left.durations, gain * left.amplitudes)},
            )
            study.prepared = add_preprocessed(
                study.add(stem), stem, simulate(2 * number + (gain > 1), stimuli=stimuli)
            )
    model = write_model(
        study, [{"Level": "Subject", "Name": "subject", "GroupBy": ["subject", "contrast"], **MEAN}]
    )
    study.analyse("--derivatives", study.prepared, "--stats-model", model, *FAST)
    return study


def test_a_subjects_node_combines_its_sessions_beside_their_own_results(visits):
    stems = [
        f"sub-01{each}_task-hands_space-MNI152NLin2009cAsym_res-2" for each in ("_ses-pre", "_ses-post", "")
    ]
    assert [visits.gain(stem=each) for each in stems] == pytest.approx([1, 2, 1.5], abs=0.12)


def test_sessions_are_contrasted_by_a_setting(visits):
    visits.analyse("--set", "group.sessions=post-pre", *FAST, level="group")
    assert size(visits, "res-2_contrast-leftPostMinusPre") == pytest.approx(0.75, abs=0.05)


def test_edges_filters_subsets_and_sessions_are_followed_and_the_rest_is_refused_by_name(visits):
    sessions = ["session.pre", "session.post"]
    change = [{"Name": "change", "ConditionList": sessions, "Weights": [-1, 1], "Test": "t"}]
    by_sex = [{"Name": "women", "ConditionList": ["sex.F", "sex.M"], "Weights": [1, -1], "Test": "t"}]
    nodes = [
        {"Level": "Session", "Name": "visit", "GroupBy": ["subject", "session", "contrast"], **MEAN},
        {
            "Level": "Subject",
            "Name": "paired",
            "GroupBy": ["subject", "contrast"],
            "Model": {"X": sessions},
            "Contrasts": change,
        },
        {
            "Level": "Dataset",
            "Name": "sexes",
            "GroupBy": ["contrast"],
            "Model": {"X": ["sex.F", "sex.M"]},
            "Contrasts": by_sex,
        },
        {"Level": "Dataset", "Name": "after", "GroupBy": ["contrast", "sex"], **MEAN},
        {"Level": "Dataset", "Name": "fixed", "GroupBy": ["contrast"], "Model": {"X": [1], "Type": "meta"}},
    ]
    edges = [("run", "visit", {}), ("visit", "paired", {}), ("paired", "sexes", {}), ("visit", "fixed", {})]
    model = write_model(visits, nodes, [*edges, ("visit", "after", {"Filter": {"session": ["post"]}})])
    assert "cannot run the node 'fixed'" in visits.run("--stats-model", model, *FAST, level="group").error
    assert size(visits, "node-sexes_contrast-leftChangeWomen") == pytest.approx(0.5, abs=0.06)
    assert size(visits, "node-after_subset-F_contrast-left") == pytest.approx(2, abs=0.1)
    assert size(visits, "node-after_subset-male_contrast-left") == pytest.approx(1.5, abs=0.1)


def test_a_real_model_runs_from_its_first_node_to_its_last(real_data, study):
    """Losses lower the signal by twice as much in women."""
    (model,) = (real_data / "stats_models").rglob("*two_grp_diff_smdl.json")
    PEOPLE.to_csv(study.raw / "participants.tsv", sep="\t", index=False)
    for number, run in np.ndindex(10, 2):
        rng, stem = (
            np.random.default_rng([number, run]),
            f"sub-{number + 1:02}_task-mixedgamblestask_run-{run + 1}",
        )
        events = pd.DataFrame({"onset": 4.0 + 7 * np.arange(20), "duration": 3.0})
        events[["gain", "loss", "distance from indifference"]] = rng.uniform(1, 5, (20, 3))
        amplitudes = (events["loss"].mean() - events["loss"]).to_numpy() * (1 - 0.5 * (number % 2))
        bold = simulate(
            2 * number + run,
            stimuli={"left": Stimulus(events["onset"].to_numpy(), np.full(20, 3.0), amplitudes)},
        )
        study.add(stem, events=events.to_csv(sep="\t", index=False), TaskName="mixedgamblestask")
        prepared = add_preprocessed(study, stem, bold)
    study.analyse("--derivatives", prepared, "--stats-model", model, *FAST)
    study.analyse("--stats-model", model, level="group")
    assert size(study, "negLossParametricFemaleGtMale") == pytest.approx(0.5, abs=0.06)
    assert size(study, "negLossParametricMaleGtFemale") == pytest.approx(-0.5, abs=0.06)
    (marks,) = (
        nib.load(each).get_fdata() for each in study.out.glob("group/*FemaleGtMale_stat-decision*.nii.gz")
    )
    assert (marks[ACTIVE] == 1).mean() > 0.8
    assert np.mean(marks[~ACTIVE] != 0) < 0.005


@pytest.mark.parametrize(
    ("pattern", "name", "expected"),
    [
        (
            "*age_interaction*",
            "slope_age.F_gt_slope_age.M",
            np.where(PEOPLE["sex"] == "F", 1, -1) * PEOPLE["age"],
        ),
        ("*avg_w_covar*", "neg_age_effect", PEOPLE["age"].mean() - PEOPLE["age"]),
        ("*narps*", "range_vs_indiference", np.repeat([1, -1], 5)),
    ],
)
def test_the_designs_of_real_dataset_nodes(real_data, tmp_path, pattern, name, expected):
    (path,) = (real_data / "stats_models").rglob(f"{pattern}.json")
    PEOPLE.to_csv(table := tmp_path / "participants.tsv", sep="\t", index=False)
    labels = [each[4:] for each in PEOPLE["participant_id"]]
    design = node_design("node", StatsModel.read(path).nodes.groups[-1], (path, table), labels, GroupConfig())
    (term,) = (each for each in design.terms if each.name == name)
    np.testing.assert_allclose(design.matrix @ term.weights[0], expected)


def test_a_formula_is_never_evaluated(study):
    path = write_model(
        study, [{"Level": "Dataset", "Name": "x", "Model": {"X": [1], "Formula": "open('made', 'w')"}}]
    )
    with pytest.raises(DataError, match="more than a product of columns"):
        node_design("node", StatsModel.read(path).nodes.groups[0], (path, path), ["01"], GroupConfig())


def test_a_groupby_that_would_pool_sessions_is_named(visits):
    model = write_model(visits, [{"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"], **MEAN}])
    outcome = visits.analyse("--stats-model", model, "--overwrite", *FAST, level="group")
    assert "asks to pool sessions, which is not done" in outcome.err


def test_dummy_contrasts_of_type_f_are_f_tests(study):
    (model := study.folder / "model.json").write_text(
        json.dumps({"Nodes": [RUN | {"DummyContrasts": {"Test": "F"}}]})
    )
    study.add().analyse("--stats-model", model, *FAST)
    assert study.map("F", contrast="trialTypeRight")[truth("right") > 0].min() > 10
