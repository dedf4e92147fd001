"""What the user asks for is done or named, and one bad run, contrast or subject costs only itself."""

import json
import sys

import numpy as np
import pytest
from pydantic import BaseModel

from bayesbold.config import steps
from bayesbold.config.models import choose_models
from bayesbold.config.requests import unused
from bayesbold.config.schema import Config
from bayesbold.config.sections import DecisionConfig, DesignConfig, SamplerConfig, Section
from bayesbold.decisions.rules import rule_of
from bayesbold.design.contrasts import parse_contrast
from bayesbold.errors import UsageError
from tests.support.datasets import (
    BLOCKS,
    QUICK,
    STEM,
    Study,
    events_text,
    map_command,
    save,
    simulate,
    standard_bold,
)
from tests.support.fmriprep import add_preprocessed
from tests.workflow.test_zmaps import AFFINE, z_values

FAST = ("--model", "voxelwise", "--draws", "8")
LEFT = ("--contrast", "left=left")
OTHER_VALUES = {
    "participant_label": "01", "session_label": "a", "task": "x", "bids_filter_file": "f", "derivatives": "d",
    "stats_model": "m", "model": "adaptive", "contrasts": {"a": "a"}, "per_run": True, "combine": "dir",
    "joint": "runs", "space": "T1w", "surface_format": "gifti", "mesh": "m",
    "mask": "m", "lesion_mask": "l", "atlas": "a", "prior_map": "gm", "ignore": "motion", "allow_smoothed": True,
    "volume": "1", "laterality_regions": "a", "models": {"cwas": {}},
    "design": {
        "condition_column": "kind", "modulators": "rt", "hrf": "glover", "hrf_derivative": True, "hrf_pilot": True,
        "high_pass_seconds": 100, "confounds": "csf", "spike_mm": 2, "censor_outliers": False, "dummy_scans": 1,
        "ar_order": 1, "learn_latency": False, "shared_noise": False, "onset_shift_seconds": 2,
        "allow_unusable": True,
    },
    "sampler": {"chains": 2, "warmup": 1, "draws": 8, "max_draws": 8, "random_seed": 1},
    "decision": {
        "rule": "ppm", "threshold": 1, "probability": 0.9, "error_rate": 0.1, "surrogates": 99, "fdr_floor": 0,
        "false_negative_loss": 2, "false_positive_loss": 2, "discovery_loss": 2, "loss_quantile": 0.1,
        "relevant_effect": 2, "lesion_margin_mm": 5,
    },
    "group": {"covariates": "age", "min_coverage": 1, "sessions": "b-a", "equal_variances": True, "null_value": 1},
    "execution": {
        "nprocs": 1, "mem_mb": 1, "work_dir": "w", "skip_bids_validation": True, "dry_run": True, "reports_only": True,
        "no_report": True, "overwrite": True, "scheduler": "s", "workers": 1, "slurm": {"queue": "q"},
    },
}  # fmt: skip
COPIED_FROM = {
    "dummy_scans": (DesignConfig, "dummy_scans"),
    "censor_outliers": (DesignConfig, "censor_outliers"),
    "count": (DecisionConfig, "surrogates"),
    "seed": (SamplerConfig, "random_seed"),
    "align_runs": (Config, "ignore"),
}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("cohort"))
    for number in range(1, 7):
        stem = f"sub-{number:02}_task-hands"
        study.prepared = add_preprocessed(study.add(stem), stem, simulate(number))
    study.analyse("--derivatives", study.prepared, *LEFT, *FAST)
    return study


def each_option():
    for name, field in Config.model_fields.items():
        if isinstance(field.default, BaseModel):
            for key in type(field.default).model_fields:
                yield f"{name}.{key}", (type(field.default), key), {name: {key: OTHER_VALUES[name][key]}}
        elif name != "format_version":
            yield name, (Config, name), {name: OTHER_VALUES[name]}


@pytest.mark.parametrize("level", ["participant", "group", "maps"])
def test_every_option_is_read_or_named_at_each_level(cohort, study, monkeypatch, level):
    read = set()

    def watch(section, name):
        if not sys._getframe(1).f_code.co_filename.endswith(
            ("requests.py", "settings.py", "schema.py", "steps.py")
        ):
            read.add((type(section), "model" if name == "model_names" else name))
        if name == "model_dump" and sys._getframe(1).f_code.co_filename.endswith("fitting/model.py"):
            read.update((type(section), key) for key in type(section).model_fields)
        return object.__getattribute__(section, name)

    def watch_step(settings, name):
        """A step's settings are copies, so a key counts as read only once the step reads its copy."""
        read.add(COPIED_FROM.get(name, (Config, name)))
        return object.__getattribute__(settings, name)

    monkeypatch.setattr(Section, "__getattribute__", watch)
    for step in (
        steps.Selection,
        steps.SideImages,
        steps.Preprocessing,
        steps.Planning,
        steps.NullSettings,
        steps.InferenceSettings,
    ):
        monkeypatch.setattr(step, "__getattribute__", watch_step)
    if level == "maps":
        outcome = map_command(
            save(study.folder / "z.nii", z_values(), AFFINE), "--out", study.out, "--model", "sparse"
        )
    else:
        outcome = (study.add() if level == "participant" else cohort).run(
            "--overwrite", level=level, quick=QUICK[:1]
        )
    monkeypatch.undo()
    assert outcome.code == 0, outcome.err
    silent = []
    for key, where, setting in each_option():
        config = Config.model_validate(setting)
        models = choose_models(config)
        rules = {rule_of(each, config.decision) for each in models}
        try:
            said = unused(config, level, {each.name: each for each in models}, rules)
        except UsageError as error:
            said = [str(error)]
        silent += [] if where in read or any(key in each for each in said) else [key]
    assert silent == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--contrast", "left=-left"], "left"),
        (["--contrast", "right=right"], "right"),
        (["--model", "dynamic"], "dynamic"),
        (["--set", "design.hrf=glover"], "design.hrf is 'glover', but the subjects were analysed with 'spm'"),
        (["--space", "T1w"], "T1w"),
    ],
)
def test_the_group_level_refuses_what_the_stored_results_cannot_give(cohort, flags, message):
    outcome = cohort.run("--dry-run", *flags, level="group")
    assert outcome.code != 0
    assert message in outcome.error


def test_one_set_of_flags_serves_both_levels(cohort):
    flags = ("--derivatives", cohort.prepared, *LEFT, *FAST, "--mem-mb", "9000", "--dry-run")
    assert "execution.mem_mb has no use at the group level" in cohort.analyse(*flags, level="group").err
    assert "group.min_coverage has no use" in cohort.analyse(*flags, "--set", "group.min_coverage=1").err


def test_a_task_that_no_run_has_is_named_and_the_other_is_analysed(study):
    outcome = study.add().run("--task", "hands", "feet", *LEFT, *FAST)
    assert "task-feet" in outcome.error
    assert study.gain() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("bold", "events", "cause"),
    [
        (standard_bold()[..., :10], "", "aborted"),
        (standard_bold()[..., :2], "", "too short"),
        (0 * standard_bold(), "", "run-1"),
        (None, "onset\tduration\ttrial_type\n", "no events"),
    ],
)
def test_a_bad_run_costs_only_itself(study, bold, events, cause):
    outcome = study.add(f"{STEM}_run-1", bold, events).add(f"{STEM}_run-2").run(*LEFT, *FAST)
    assert cause in outcome.err
    assert "milliseconds" not in outcome.err
    assert study.gain() == pytest.approx(1, abs=0.1)
    assert "run-1 is left out" in study.warnings()


def test_a_resting_run_with_an_empty_table_of_events_is_passed_over(study):
    study.add().add("sub-01_task-rest", events="onset\tduration\n").analyse(*LEFT, *FAST)
    assert study.gain() == pytest.approx(1, abs=0.1)


def test_a_subject_without_one_condition_keeps_its_other_contrasts(study):
    study.add().add("sub-02_task-hands", simulate(1), events_text() + "5\t1\terror\n70\t1\terror\n")
    outcome = study.analyse(*LEFT, "mistakes=error-left", *FAST)
    assert "sub-01_task-hands lacks a condition of the contrast 'mistakes'" in outcome.err
    assert study.gain() == pytest.approx(1, abs=0.1)
    assert study.result(contrast="mistakes", stem="sub-02_task-hands").exists()


def test_a_misspelt_contrast_fails_alone(study):
    outcome = study.add().run(*LEFT, "bad=lft", *FAST)
    assert (outcome.code, "'lft'" in outcome.error) == (64, True)
    assert study.gain() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("typed", ["a>b", "b < a", "a − b", "a–b", "1×a > b"])
def test_a_contrast_may_be_typed_as_in_a_paper(typed):
    assert parse_contrast(typed) == {"a": 1, "b": -1}


@pytest.mark.parametrize(
    ("typed", "way_on"),
    [
        ("go_*", "go_left + go_right"),
        ("*_left - b", "go_left"),
        ("1 -1 0", "faces-houses"),
        ("[1, -1]", "faces-houses"),
    ],
)
def test_other_softwares_contrasts_are_shown_their_form(typed, way_on):
    with pytest.raises(UsageError, match=way_on.replace("+", r"\+")):
        parse_contrast(typed)


def test_columns_that_could_serve_are_named(study):
    rows = "".join(f"{o}\t14\t{name}\t{o % 9}\n" for name, each in BLOCKS.items() for o in each.onsets)
    study.add(events="onset\tduration\thand\tforce\n" + rows)
    assert "such as 'hand'" in study.analyse("--dry-run").out
    error = study.run("--dry-run", "--set", "design.condition_column=hand", "--contrast", "f=force").error
    assert "--set design.modulators=force, and use left_x_force" in error


def test_a_dry_run_warns_of_collinear_conditions(study):
    cues = "".join(f"{onset + 0.1}\t14\tcue\n" for onset in BLOCKS["left"].onsets)
    assert "variance" in study.add(events=events_text() + cues).analyse("--dry-run", *LEFT).out


def test_a_row_without_onset_and_duration_gets_one_warning(study):
    said = study.add(events=events_text() + "n/a\tn/a\tleft\n").analyse("--dry-run").out
    assert "has no onset" in said
    assert "has no duration" not in said


@pytest.mark.parametrize("codes", [("1", "2", "1.0", "2.0"), ("1.0", "2.0", "1.00", "2.00")])
def test_codes_written_as_floats_are_the_same_conditions(study, codes):
    for run, (left, right) in enumerate(np.reshape(codes, (2, 2)), 1):
        study.add(
            f"{STEM}_run-{run}", simulate(run), events_text().replace("left", left).replace("right", right)
        )
    study.analyse("--contrast", "left=`1`", *FAST)
    assert study.gain() == pytest.approx(1, abs=0.1)
    assert "alone" not in study.warnings()


@pytest.mark.parametrize("twin", ["Left", "left.", "le ft", "ｌｅｆｔ"])
def test_near_twins_among_conditions_are_named(study, twin):
    study.add(f"{STEM}_run-1").add(f"{STEM}_run-2", simulate(1), events_text().replace("left", twin))
    assert "differ only in case, spacing or punctuation" in study.analyse("--dry-run").out


def test_slurms_arguments_get_their_types():
    settings = {"execution": {"slurm": {"cores": "4", "nanny": "false", "queue": "1", "memory": "8GB"}}}
    assert Config.model_validate(settings).execution.slurm == {
        "cores": 4,
        "nanny": False,
        "queue": "1",
        "memory": "8GB",
    }


def test_a_config_in_a_legacy_code_page_keeps_its_names(study):
    (study.folder / "c.yaml").write_bytes("contrasts:\n  größe: left\n".encode("cp1252"))
    assert (
        "contrast größe = left" in study.add().analyse("--dry-run", "--config", study.folder / "c.yaml").out
    )


def test_a_label_with_a_plus_goes_into_a_dataset_whose_version_allows_it(study):
    study.add("sub-01_task-a+b").analyse(*LEFT, *FAST)
    assert study.gain(stem="sub-01_task-a+b") == pytest.approx(1, abs=0.1)
    assert json.loads((study.out / "dataset_description.json").read_text())["BIDSVersion"] == "1.10.1"
