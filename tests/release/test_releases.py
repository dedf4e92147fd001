"""What any release stored still opens: its config files, and its derivatives."""

import json
import shutil
import tarfile
from contextlib import chdir
from pathlib import Path

import jsonschema
import nibabel as nib
import numpy as np
import pytest

import bayesbold
from bayesbold.config.loading import load_config
from bayesbold.config.models import choose_models
from tests.release.freeze import run_line
from tests.support.datasets import differing
from tests.support.tools import ROOT

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/study.tar.xz"))
pytestmark = pytest.mark.parametrize("release", RELEASES)


def stored(release, name):
    return json.loads((HERE / release / name).read_text(encoding="utf-8"))


@pytest.fixture
def commands(release, tmp_path):
    """The release's commands, in a working folder that holds their inputs and what they wrote."""
    with tarfile.open(HERE / release / "study.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    shutil.copytree(HERE / release / "configs", tmp_path / "configs")
    with chdir(tmp_path):
        yield stored(release, "commands.json")


def succeed(line, *more):
    outcome = run_line(line, *more)
    assert outcome.code == 0, f"{line}\n{outcome.err}"
    return outcome


def results():
    patterns = ("*_statmap.*", "*_contrast-*.tsv", "*map-*.tsv", "*_mask.json", "*_design.*", "*desc-conf*")
    return {path: path.read_bytes() for pattern in patterns for path in Path().glob(f"*/**/{pattern}")}


def output_folders():
    return [path for path in Path().iterdir() if any(path.rglob("*_statmap.json"))]


def test_config_files_load_with_their_values(release):
    for path in (HERE / release / "configs").iterdir():
        assert choose_models(load_config(path))
    every_key = stored(release, "configs/every_key.json")
    loaded = load_config(HERE / release / "configs/every_key.json").model_dump(mode="json")
    for key, value in every_key.items():
        assert value.items() <= loaded[key].items() if isinstance(value, dict) else value == loaded[key]


def test_reports_are_rebuilt_from_old_results(commands):
    for line in commands.values():
        flags = [] if line.startswith("bayesbold-") else ["--reports-only"]
        # A cohort's subjects are alike, so one of them is enough.
        is_cohort = " participant " in line and "--participant-label" not in line
        succeed(line, *flags, *["--participant-label", "01"] * is_cohort)
    for folder in output_folders():
        pages = " ".join(path.read_text() for path in folder.glob("*.html"))
        for path in folder.rglob("*_stat-decision_*.json"):
            sidecar = json.loads(path.read_text())
            is_f_contrast = "Rows" in sidecar["Contrast"]
            assert ("The F statistic" if is_f_contrast else f"Model {sidecar['Model']['Name']}") in pages, (
                path
            )


def test_the_group_level_runs_on_old_subjects(commands):
    for line in (line for name, line in commands.items() if name.endswith("group")):
        folder = Path(line.split()[2], "group")
        (old,) = folder.glob("*contrast-left_stat-effect_desc-glm_statmap*.nii*")
        before = nib.load(old, mmap=False).get_fdata()
        shutil.rmtree(folder)
        succeed(line)
        np.testing.assert_allclose(nib.load(old).get_fdata(), before, atol=1e-3)
        assert "Model group" in folder.with_suffix(".html").read_text()


def test_an_old_command_in_its_old_folder_keeps_every_result_and_says_so(release, commands):
    before = results()
    for line in commands.values():
        said = succeed(line, "--no-report").err
        assert f"results of BayesBOLD {release} are kept" in said
        assert "--overwrite" in said
    assert len(before) > 300
    assert [path for path, content in before.items() if path.read_bytes() != content] == []


def test_an_old_result_is_never_taken_for_that_of_another_request(commands):
    before = results()
    for name in ("default", "group", "map"):
        former_model = ["--model", "spatial"] * (name != "group")
        assert run_line(commands[name], "--no-report", "--random-seed", "9", *former_model).code == 73
    reversed_contrast = commands["subjects"].replace("left=left", "left=right-left")
    assert run_line(reversed_contrast, "--no-report").code == 73
    assert differing(results(), before) == []


def test_nothing_new_rests_on_an_old_mask_of_other_data(commands):
    for events in Path("raw/sub-01").rglob("*_events.tsv"):
        events.write_text(events.read_text() + "3\t2\tleft\n")
    assert run_line(commands["default"], "--no-report", "--model", "voxelwise").code == 73


def test_a_new_model_joins_old_results_in_one_report(commands):
    succeed(commands["default"], "--model", "voxelwise", "--draws", "8")
    page = Path("default/sub-01.html").read_text()
    assert "Model voxelwise" in page
    assert "Model spatial" in page


def test_todays_default_leads_the_report_beside_an_old_one(commands):
    succeed(commands["map"])
    page = Path("map/report.html").read_text()
    assert page.index("Model sparse") < page.index("Model spatial")


def test_overwrite_redoes_the_results_of_an_older_version(commands):
    succeed(commands["map"], "--no-report", "--overwrite", "--model", "spatial")
    versions = {
        json.loads(path.read_text())["Versions"]["bayesbold"] for path in Path("map").glob("*_desc-*.json")
    }
    assert versions == {bayesbold.__version__}
    assert "are kept" not in succeed(commands["map"], "--no-report").err


def test_old_and_new_sidecars_follow_the_schemas(commands):
    succeed(commands["configured"], "--no-report", "--overwrite")
    for name, ending in {
        "statmap": "statmap",
        "mask": "mask",
        "design": "design",
        "confounds": "timeseries",
    }.items():
        validator = jsonschema.Draft202012Validator(
            json.loads((ROOT / f"schemas/{name}.schema.json").read_text())
        )
        sidecars = [json.loads(path.read_text()) for path in Path().rglob(f"*_{ending}.json")]
        assert sidecars
        for sidecar in sidecars:
            validator.validate(sidecar)
            assert set(sidecar) <= set(validator.schema["properties"])
