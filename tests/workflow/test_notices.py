"""A notice reaches the sidecars, the API and the report, and each obeys what it takes away."""

import ast
import re

import nibabel as nib
import numpy as np
import pytest

import bayesbold
from bayesbold.dataset.events import Stimulus
from bayesbold.first_level import contrast as first_level
from bayesbold.notices import Notice, collect_notices, issue, note, warn
from bayesbold.text import listed_runs
from tests.support.datasets import GRID, STEM, simulate, standard_bold, truth
from tests.support.tools import ROOT

LEFT = ("--contrast", "left=left", "--draws", "32")
WITH_REPORT = {"quick": ["--skip-bids-validation"]}


def test_a_collector_keeps_each_notice_once_and_passes_none_on(caplog):
    with collect_notices() as outer:
        warn("a", "One.")
        with collect_notices() as inner:
            note("b", "Two.")
            note("b", "Two.")
    assert (outer, inner) == ([Notice("a", "One.")], [Notice("b", "Two.", "note")])
    assert not caplog.records


def test_a_notice_takes_the_error_rate_from_the_sidecar_the_table_and_the_report(study):
    one_block = "onset\tduration\ttrial_type\n10\t66\tleft\n"
    bold = simulate(stimuli={"left": Stimulus(np.array([10.0]), np.array([66.0]), np.ones(1))})
    study.add(bold=bold, events=one_block).analyse(*LEFT, "--model", "sparse", "spatial", **WITH_REPORT)
    for model in ("sparse", "spatial"):
        sidecar = study.sidecar(model=model)
        (notice,) = [entry for entry in sidecar["Notices"] if entry["Code"] == "too_few_blocks"]
        assert (notice["Severity"], notice["TakesAway"]) == ("warning", ["ErrorRate"])
        assert notice["Text"] in sidecar["Warnings"]
        assert (sidecar["Decision"]["ErrorRate"], sidecar["Evidence"]["PValue"]) == (None, None)
        assert "5.0%" not in sidecar["Decision"]["Description"]
    assert set(study.table("contrast-left_desc-sparse_clusters.tsv", STEM)["p_fwe"]) == {"n/a"}
    page = (study.out / "sub-01.html").read_text()
    assert "selected with no error rate" in page
    assert "family-wise p =" not in page


@pytest.mark.parametrize("everywhere", [True, False])
def test_nothing_is_ruled_out_where_a_notice_forbids_it(study, monkeypatch, everywhere):
    combine = first_level.combine

    def forbidding(lattice, fits):
        voxels = None if everywhere else lattice.coordinates[:, 0] < GRID.shape[0] / 2
        issue(Notice("made_up", "Not here.", forbids_ruling_out=True, voxels=voxels))
        return combine(lattice, fits)

    monkeypatch.setattr(first_level, "combine", forbidding)
    study.add().analyse(*LEFT, "--set", "decision.relevant_effect=3")
    left, right = np.split(study.map("ruledout", "sparse"), 2)
    assert not left.any()
    assert right.any() != everywhere
    assert study.sidecar(model="sparse")["Decision"]["RuledOut"] == right.sum()


def test_a_slight_outlier_is_a_note_and_no_warning(study):
    bold = standard_bold().astype(float)
    bold[..., 40] *= 0.96
    study.add(bold=bold).analyse("--contrast", "left=left", **WITH_REPORT)
    sidecar = study.sidecar(model="sparse")
    assert ("outlying_volumes", "note") in [
        (entry["Code"], entry["Severity"]) for entry in sidecar["Notices"]
    ]
    assert sidecar["Warnings"] == []
    assert "<h2>Notes</h2>" in (study.out / "sub-01.html").read_text()


@pytest.mark.parametrize(("rule", "is_measured"), [("cluster", False), ("loss", True)])
def test_noise_voxels_is_given_only_if_it_was_measured(rule, is_measured):
    z = np.random.default_rng(0).normal(size=GRID.shape) + 3 * truth()
    settings = {"decision.rule": rule, "sampler.draws": 16, "sampler.warmup": 25}
    (result,) = bayesbold.fit_maps(nib.Nifti1Image(z, GRID.affine), "cwas", settings=settings)
    assert ("NoiseVoxels" in result.metadata["Decision"]) == is_measured
    assert "not_converged" in [notice.code for notice in result.notices]
    assert [notice.text for notice in result.notices if notice.severity == "warning"] == list(result.warnings)


def test_the_manual_lists_each_code_once():
    issued = {"earlier_release"}
    for path in (ROOT / "bidsapp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_notice = isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "warn",
                "note",
                "tell",
                "Notice",
            )
            if is_notice and isinstance(node.args[0], ast.Constant):
                issued.add(node.args[0].value)
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/notices.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(issued)


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ([], ""),
        (["sub-1_run-1"], "sub-1_run-1"),
        (["sub-1_task-a_run-1", "sub-1_task-a_run-2"], "sub-1_task-a_run-1, run-2"),
        (["sub-1_ses-a_run-1", "sub-1_ses-b_run-1"], "sub-1_ses-a_run-1, ses-b_run-1"),
        (["sub-1_task-a_run-2", "sub-1_task-a"], "sub-1_task-a_run-2, task-a"),
    ],
)
def test_a_list_of_runs_repeats_nothing_that_all_start_with(names, text):
    assert listed_runs(names) == text
