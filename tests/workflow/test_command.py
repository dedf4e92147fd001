"""The command's promises: its outputs, its exit codes, and what a rerun does."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import nibabel as nib
import pytest

from tests.support.datasets import GRID, QUICK, STEM, Study, command, differing, save, standard_bold, truth
from tests.support.tools import PATH, run, validate

LEFT = ("--contrast", "left=left")


def test_the_demo_finds_its_truth_and_is_valid_bids(tmp_path):
    outcome = command("--demo", tmp_path)
    assert outcome.code == 0, outcome.err
    true = nib.load(tmp_path / "sourcedata/demo/derivatives/truth/left.nii.gz").get_fdata() > 0
    marked = nib.load(
        tmp_path / f"sub-01/func/{STEM}_contrast-left_stat-decision_desc-sparse_statmap.nii.gz"
    ).get_fdata()
    assert 2 * (marked[true] > 0).sum() / (true.sum() + (marked != 0).sum()) > 0.8
    assert f"of the {true.sum()} truly active voxels" in outcome.out
    assert "left: 4 mm kernel, cluster FWE finds" in outcome.out
    assert (tmp_path / "figures/left.png").exists()
    assert (tmp_path / "sub-01.html").exists()
    validate(tmp_path)


def test_outputs_have_their_names_grid_and_sidecars(study):
    study.add().analyse("--model", "spatial", "voxelwise", "--random-seed", "7")
    for model, stats in [
        ("glm", "effect variance z"),
        ("spatial", "effect variance z ppm decision rhat ess"),
    ]:
        for stat in stats.split():
            image, sidecar = nib.load(study.result(stat, model, "right")), study.sidecar(stat, model, "right")
            assert (image.shape, image.affine.tolist()) == (GRID.shape, GRID.affine.tolist())
            assert f"bids:raw:sub-01/func/{STEM}_bold.nii.gz" in sidecar["Sources"]
            assert (sidecar["FormatVersion"], sidecar["Converged"], sidecar["Warnings"], sidecar["Seed"]) == (
                1,
                True,
                [],
                7,
            )
    description = json.loads((study.out / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == ("derivative", "BayesBOLD")
    assert description["DatasetLinks"]["raw"] == description["SourceDatasets"][0]["URL"] == study.raw.as_uri()
    assert study.gain() == pytest.approx(1, abs=0.1)
    is_significant = study.map("decision", "voxelwise") > 0
    assert is_significant[truth() > 0].all()
    # One run in twenty has a false voxel, as the error rate allows. Three would be one in 50,000.
    assert is_significant[truth() == 0].sum() < 3


@pytest.mark.parametrize("rule", ["ppm", "fdr", "loss", "excursion", "calibrated", "cluster"])
def test_every_decision_marks_the_truth(study, rule):
    study.add().analyse(*LEFT, "--model", "spatial", "--decision", rule)
    marked, decision = study.map("decision", "spatial"), study.sidecar("decision", "spatial")["Decision"]
    assert (marked[truth() > 0] == 1).mean() > 0.9
    assert (decision["Rule"], decision["Active"], decision["Deactivated"]) == (
        rule,
        (marked > 0).sum(),
        (marked < 0).sum(),
    )


def test_chains_that_have_not_converged_are_announced(study):
    outcome = study.add().analyse(*LEFT, "--draws", "10")
    assert "warning: The chains of sparse did not converge in 10 draws" in outcome.err
    assert not study.sidecar(model="sparse")["Converged"]


def test_threads_change_no_byte(study):
    study.add().analyse("--nprocs", "1")
    alone = study.files()
    study.out = study.folder / "other"
    study.analyse("--nprocs", "3")
    assert differing(study.files(), alone) == []


def truncate(study):
    path = study.path("bold.nii.gz")
    path.write_bytes(path.read_bytes()[: -path.stat().st_size // 4])


def corrupt(study):
    content = bytearray(study.path("bold.nii.gz").read_bytes())
    content[-2000] ^= 4
    study.path("bold.nii.gz").write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "flags", "code", "message"),
    [
        (lambda s: (s.raw / "dataset_description.json").unlink(), [], 16, "not a BIDS dataset"),
        (lambda s: s.path("events.tsv").unlink(), [], 66, f"{STEM}_bold.nii.gz: it has no events.tsv"),
        (truncate, [], 65, f"{STEM}_bold.nii.gz: the image is truncated"),
        (corrupt, [], 65, "truncated or damaged"),
        (lambda s: s.path("bold.nii.gz").write_text("hello"), [], 65, "truncated or damaged"),
        (lambda s: s.path("bold.json").write_text("{"), [], 65, "_bold.json: it is not valid JSON"),
        (lambda s: s.add(bold=standard_bold()[..., 0]), [], 65, "must be 4-D"),
        (lambda s: s.out.write_text(""), [], 73, "not a writable folder"),
        (None, ["--model", "nope"], 64, "unknown model 'nope'"),
        (
            None,
            ["--contrast", "a=left-rihgt"],
            64,
            "unknown condition 'rihgt'; the conditions are left, right",
        ),
        (None, ["--contrast", "left"], 64, "NAME=EXPRESSION"),
        (None, ["--set", "desing.hrf=spm"], 64, "unknown config key 'desing'"),
        (None, ["--chains", "many"], 64, "--chains"),
        (None, ["--model", "cwas", "--decision", "calibrated"], 64, "cannot take --decision calibrated"),
        (None, ["--participant-label", "02"], 18, "no subject 02"),
        (None, ["--task", "feet"], 18, "no BOLD run"),
        (None, ["--mask", "absent.nii"], 66, "absent.nii: no such file"),
        (None, ["--space", "T1w"], 66, "needs a T1w image"),
        (None, ["--mem-mb", "100"], 65, "the limit is 100 MB"),
        (None, ["--reports-only"], 66, "no results to report"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(study, damage, flags, code, message):
    study.add()
    if damage:
        damage(study)
    outcome = study.run(*flags)
    assert (outcome.code, study.files()) == (code, {})
    assert message in outcome.error


def test_an_unknown_level_and_a_missing_folder(study):
    assert study.run(level="session").code == 17
    assert command(study.folder / "absent", study.out, "participant").code == 66


def test_the_validator_stops_an_invalid_dataset_but_not_an_untidy_one(study):
    study.add()
    events = study.path("events.tsv")
    events.write_text(
        "title\n" + events.read_text().replace("\t", ";").replace("onset", "Onset"), encoding="utf-16"
    )
    (study.raw / "dataset_description.json").write_text(
        '{"Name": "x", "BIDSVersion": "1.10.0"}', encoding="utf-8-sig"
    )
    study.analyse("--dry-run", quick=())
    study.path("notes.txt").write_text("stray")
    outcome = study.run(quick=())
    assert (outcome.code, study.files()) == (16, {})
    assert f"NOT_INCLUDED in sub-01/func/{STEM}_notes.txt" in outcome.error


def test_help_imports_nothing_heavy():
    imported = run(
        sys.executable, "-X", "importtime", "-c", "from bayesbold.cli.main import main; main(['--help'])"
    ).stderr
    assert not [name for name in ("numpy", "pydantic", "numba") if f" {name}\n" in imported]


def test_a_dry_run_tells_the_design_and_writes_nothing(study):
    printed = study.add().analyse("--dry-run").out
    for part in (
        "80 volumes, TR 2 s",
        "left (3)",
        "design: left, right, drift_1",
        "variance inflation: left 1.",
        "MB of memory",
    ):
        assert part in printed
    assert not study.out.exists()


def test_a_rerun_skips_adds_and_never_overwrites_unasked(study):
    study.add().analyse(*LEFT)
    first, written = study.files(), study.result(model="sparse").stat().st_mtime_ns
    assert "preparing" not in study.analyse(*LEFT).err
    study.analyse("--model", "sparse", "voxelwise")
    assert study.result(model="sparse").stat().st_mtime_ns == written
    everything = study.files()
    assert first.items() < everything.items()
    for flags in (["--contrast", "left=left-right"], ["--random-seed", "1"], ["--set", "design.hrf=glover"]):
        outcome = study.run(*flags)
        assert (outcome.code, study.files()) == (73, everything)
        assert "--overwrite" in outcome.error
    save(study.path("bold.nii.gz"), standard_bold(1))
    assert study.run(*LEFT).code == 73
    study.analyse(*LEFT, "--overwrite")
    assert study.result().read_bytes() != first[str(study.result().relative_to(study.out))]


def test_overwriting_removes_the_maps_that_no_longer_apply(study):
    study.add().analyse(*LEFT, "--decision", "loss")
    assert study.result("lossscale", "sparse").exists()
    study.analyse(*LEFT, "--overwrite")
    assert not study.result("lossscale", "sparse").exists()


def test_a_full_disk_leaves_no_half_result(study, monkeypatch):
    study.add()
    calls, sync = iter(range(1000)), os.fsync

    def fill(descriptor):
        if next(calls) > 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        outcome = study.run(*LEFT)
    assert outcome.code == 74
    errors = [line for line in outcome.err.splitlines() if line.startswith("error: ")]
    assert {"No space left" in line for line in errors} == {True}
    assert not [name for name in study.files() if "desc-sparse" in name or name.endswith(".part")]
    study.analyse(*LEFT)


@pytest.mark.same_seeds
def test_a_job_killed_at_several_points_resumes_to_the_same_files(study, tmp_path):
    study.add().add("sub-02_task-hands")
    study.analyse()
    unbroken, killed = study.files(), Study(tmp_path)
    killed.out = tmp_path / "killed"
    for share in (0.03, 0.3, 0.7):
        process = subprocess.Popen(
            ["bayesbold", killed.raw, killed.out, "participant", *QUICK],
            env={**os.environ, "PATH": PATH},
            stderr=subprocess.DEVNULL,
        )
        while process.poll() is None and sum(len(names) for *_, names in os.walk(killed.out)) < share * len(
            unbroken
        ):
            time.sleep(0.001)
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert not [
            name
            for name, content in killed.files().items()
            if not name.endswith(".part") and unbroken[name] != content
        ]
    run("bayesbold", killed.raw, killed.out, "participant", *QUICK)
    assert differing(killed.files(), unbroken) == []


def test_the_output_may_hold_the_input_but_not_lie_in_it(study):
    study.add()
    before = sorted(study.raw.rglob("*"))
    for inside in (study.raw, study.raw / "sub-01"):
        assert command(study.raw, inside, "participant", *QUICK).code == 73
    assert command(study.raw, study.folder, "participant", *QUICK, *LEFT).code == 0
    assert sorted(study.raw.rglob("*")) == before


def test_another_datasets_folder_is_not_taken_over(study):
    study.add().out.mkdir()
    (study.out / "dataset_description.json").write_text(
        '{"Name": "fMRIPrep", "GeneratedBy": [{"Name": "fMRIPrep"}]}'
    )
    assert "holds another dataset" in study.run().error


def test_a_model_that_crashes_is_named_and_the_others_finish(study, monkeypatch):
    monkeypatch.setattr("bayesbold_spatiotemporal.voxelwise.Voxelwise.fit", lambda *_: 1 / 0)
    outcome = study.add().run(*LEFT, "--model", "voxelwise", "spatial")
    assert outcome.code == 1
    assert "model voxelwise: its plugin failed at test_command.py" in outcome.error
    assert study.result(model="spatial").exists()


def test_a_terminal_gets_progress_bars_and_ctrl_c_stops_cleanly(study):
    ours, theirs = os.openpty()
    arguments = ["bayesbold", study.add().raw, study.out, "participant", *QUICK, "--draws", "100000000"]
    process, shown = (
        subprocess.Popen(arguments, env={**os.environ, "PATH": PATH, "TERM": "xterm"}, stderr=theirs),
        b"",
    )
    os.close(theirs)
    while b"chain 4" not in shown:
        shown += os.read(ours, 4096)
    process.send_signal(signal.SIGTERM)  # as Ctrl-C, which a test run in the background would ignore
    while b"interrupted" not in shown:
        shown += os.read(ours, 4096)
    assert process.wait() == 130
    os.close(ours)
    assert not [name for name in study.files() if "desc-sparse" in name]


def test_a_damaged_sidecar_is_named(study):
    study.add().analyse(*LEFT)
    path = study.result(model="sparse", extension=".json")
    path.write_text(path.read_text().replace('"Converged": true', '"Converged": "mostly"'))
    assert f"{path.name}: it is damaged at Converged" in study.run("--reports-only", quick=()).error
