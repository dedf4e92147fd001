"""The designs of BIDS Stats Models, against those that pybids builds."""

import json

import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from bids.modeling import BIDSStatsModelsGraph

from tests.support.datasets import STEM, Study, simulate
from tests.support.fmriprep import SPACE, add_preprocessed

FAST = ("--model", "voxelwise", "--draws", "4", "--warmup", "0")
FACTOR = {"Name": "Factor", "Input": ["trial_type"]}
CONVOLVE = {"Name": "Convolve", "Input": ["trial_type.*"]}
pytestmark = pytest.mark.filterwarnings("ignore")


def made_up_events():
    rng = np.random.default_rng(0)
    columns = {"onset": np.arange(24) * 6 + rng.integers(0, 20, 24) / 10, "duration": 3.0}
    columns |= {"trial_type": rng.permutation(["word", "pseudoword", "listening"] * 8), "load": [1, 2, 3] * 8}
    numbers = ("gain", "loss", "RT", "distance from indifference")
    return pd.DataFrame(columns | {name: rng.uniform(1, 9, 24).round(2) for name in numbers})


def add_run(study, task="hands"):
    stem = f"sub-01_task-{task}"
    study.add(stem, events=made_up_events().to_csv(sep="\t", index=False), TaskName=task)
    return stem


def write_model(study, steps, columns, selection=None, **node):
    node = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Model": {"Type": "glm", "X": columns},
    } | node
    node |= (
        {"Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": steps}} if steps else {}
    )
    document = {"Name": "m", "BIDSModelVersion": "1.0.0", "Input": selection or {}, "Nodes": [node]}
    (study.folder / "model.json").write_text(json.dumps(document))
    return study.folder / "model.json"


def least_correlation(study, model):
    """Of pybids's columns with ours. They are taken at 10 Hz, since its resampling to volumes stretches time."""
    graph = BIDSStatsModelsGraph(BIDSLayout(study.raw, validate=False), json.loads(model.read_text()))
    graph.load_collections()
    theirs = graph.root_node.run(group_by=["subject"], force_dense=True, sampling_rate=10)[0].X[10::20]
    ours = our_design(study)
    return min(np.corrcoef(theirs[name], ours[name])[0, 1] for name in theirs if name != "intercept")


def our_design(study):
    return pd.read_csv(next(study.out.rglob("*design.tsv")), sep="\t")


@pytest.mark.parametrize(
    ("steps", "columns"),
    [
        (
            [FACTOR, CONVOLVE, {"Name": "Threshold", "Input": ["trial_type.word"], "Threshold": 0.3}],
            ["trial_type.*"],
        ),
        (
            [
                FACTOR,
                CONVOLVE,
                {"Name": "Product", "Input": ["trial_type.word", "trial_type.listening"], "Output": "both"},
            ],
            ["both"],
        ),
        ([{"Name": "Convolve", "Input": ["gain"]}, {"Name": "Demean", "Input": ["gain"]}], ["gain"]),
        (
            [{"Name": "Factor", "Input": ["load"]}, {"Name": "Convolve", "Input": ["load.*"]}],
            ["load.1", "load.3"],
        ),
        (
            [{"Name": "Convolve", "Input": ["gain", "loss"], "Output": ["won", "lost"]}],
            ["won", "lost"],
        ),
    ],
)
def test_steps_run_in_their_order_as_in_pybids(study, steps, columns):
    add_run(study)
    model = write_model(study, steps, [*columns, 1])
    study.analyse("--stats-model", model, *FAST, "--ignore", "motion")
    assert least_correlation(study, model) > 0.99


def add_confounds(study, stem):
    prepared = add_preprocessed(study, stem)
    path = study.path("desc-confounds_timeseries.tsv", stem, prepared)
    names = [
        "white_matter",
        "csf",
        "framewise_displacement",
        *(f"a_comp_cor_0{number}" for number in range(6)),
    ]
    noise = dict(zip(names, np.random.default_rng(1).uniform(0, 0.2, (9, 80)), strict=True))
    table = pd.read_csv(path, sep="\t").assign(**noise).drop(columns="non_steady_state_outlier00")
    table.to_csv(path, sep="\t", index=False)
    return prepared, set(table)


def test_each_real_model_gives_pybids_design_or_is_refused(real_data, tmp_path):
    found = {}
    for path in sorted((real_data / "stats_models").rglob("*_smdl.json")):
        document = json.loads(path.read_text())
        node, task = document["Nodes"][0], np.ravel(document["Input"]["task"])[0]
        steps, columns = node.get("Transformations", {}).get("Instructions", []), node["Model"]["X"]
        if (key := json.dumps([steps, node["Model"]])) in found:
            continue
        study = Study(tmp_path / path.stem)
        prepared, confounds = add_confounds(study, add_run(study, task))
        outcome = study.run("--stats-model", path, "--derivatives", prepared, *FAST)
        # The models of rest have no condition, and those of FaceRep use steps that only bidspm has.
        if task == "rest" or "FaceRep" in path.name:
            assert path.name in outcome.error
            continue
        assert set(columns) - {1} <= set(our_design(study))
        # pybids knows neither Model.HRF nor a level without Factor, so it gets both spelt out.
        steps = steps or [{"Name": "Convolve", "Input": node["Model"]["HRF"]["Variables"]}]
        steps = [FACTOR, *steps] if "trial_type." in json.dumps(steps) and FACTOR not in steps else steps
        found[key] = least_correlation(
            study, write_model(study, steps, [each for each in columns if each not in confounds])
        )
    print(*found.values())
    assert len(found) == 5
    assert min(found.values()) > 0.99


@pytest.mark.parametrize(
    ("steps", "columns", "more", "expected"),
    [
        ([], ["trial_type.word"], {}, "trial_type.word"),
        (
            [FACTOR, CONVOLVE, {"Name": "Scale", "Input": ["trans_x"]}],
            ["trial_type.word", "trans_x"],
            {},
            "trans_x",
        ),
        ([FACTOR, CONVOLVE], ["trial_type.word", "*outlier*", "motion_outlier*"], {}, "trial_type.word"),
        ([FACTOR, CONVOLVE], ["trial_type.word"], {"selection": {"space": [SPACE]}}, "trial_type.word"),
    ],
)
def test_what_the_specification_allows_runs(study, steps, columns, more, expected):
    prepared = add_preprocessed(study, add_run(study))
    if more:
        add_preprocessed(study, STEM, space="space-T1w")
    study.analyse(
        "--stats-model", write_model(study, steps, columns, **more), "--derivatives", prepared, *FAST
    )
    assert expected in our_design(study)


def test_a_confound_is_scaled(study):
    prepared = add_preprocessed(study, add_run(study))
    steps = [FACTOR, CONVOLVE, {"Name": "Scale", "Input": ["trans_x"], "Output": ["scaled"]}]
    study.analyse(
        "--stats-model",
        write_model(study, steps, ["trial_type.*", "scaled"]),
        "--derivatives",
        prepared,
        *FAST,
    )
    assert our_design(study)["scaled"].std() == pytest.approx(1, abs=0.02)


def test_a_contrast_on_a_confound_is_estimated_and_a_misspelt_one_is_named(study):
    motion = np.random.default_rng(0).normal(0, 0.01, (6, 80))[0]
    prepared = add_preprocessed(study, add_run(study), simulate(stimuli={}) * (1 + motion))
    contrasts = [
        {"Name": name, "ConditionList": [column], "Weights": [1], "Test": "t"}
        for name, column in (("moved", "trans_x"), ("bad", "trial_type.wrd"))
    ]
    path = write_model(study, [FACTOR, CONVOLVE], ["trial_type.*", "trans_*", 1], Contrasts=contrasts)
    assert "'trial_type.wrd'" in study.run("--stats-model", path, "--derivatives", prepared, *FAST).error
    effect = study.map(contrast="moved", stem=f"{STEM}_space-{SPACE}_res-2")
    assert np.median(effect[effect != 0]) == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("cutoff", [None, "nan", "inf", -1])
def test_an_impossible_cutoff_is_named(study, cutoff):
    model = write_model(study, [], [], Model={"X": ["gain"], "Options": {"HighPassFilterCutoffHz": cutoff}})
    assert "HighPassFilterCutoffHz must be a positive number" in study.add().run("--stats-model", model).error
