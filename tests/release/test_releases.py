"""The two promises: what was written against a release keeps working, and what it stored still opens."""

import importlib.util
import json
import runpy
import shutil
import tarfile
from contextlib import chdir
from importlib.metadata import EntryPoint
from pathlib import Path

import jsonschema
import nibabel as nib
import numpy as np
import pytest

import bayesbold
from bayesbold.config.loading import load_config
from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.config.sections import SamplerConfig
from bayesbold.derivatives.compatibility import FORMER_DEFAULTS
from bayesbold.plugin.registry import Registry, installed
from tests.release.freeze import run_line
from tests.release.interface import interface
from tests.support.tools import ROOT

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/interface.json"))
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


def keys_of(value, prefix=""):
    if isinstance(value, list):
        return {key for each in value for key in keys_of(each, prefix)}
    if not isinstance(value, dict):
        return set()
    return {path for key, each in value.items() for path in (prefix + key, *keys_of(each, f"{prefix}{key}."))}


def test_every_flag_model_and_config_key_remains(release):
    then, now = stored(release, "interface.json"), interface()
    for program, flags in then["flags"].items():
        for flag, old in flags.items():
            new = now["flags"][program][flag]
            assert (new["sets"], new["takes"]) == (old["sets"], old["takes"]), flag
            assert set(old["choices"]) <= set(new["choices"]), flag
    assert set(then["models"]) <= set(now["models"])
    assert set(then["defaults"]) <= set(now["defaults"])


def test_every_python_name_takes_its_old_arguments(release):
    now = interface()["python"]
    for name, old in stored(release, "interface.json")["python"].items():
        new = now[name]
        if old is None:
            continue
        positional = [each["name"] for each in old if each["kind"] != "KEYWORD_ONLY"]
        still = [each["name"] for each in new if each["kind"] != "KEYWORD_ONLY"]
        assert still[: len(positional)] == positional, name
        assert {each["name"] for each in old} <= {each["name"] for each in new}, name
        required = [{each["name"] for each in version if not each["optional"]} for version in (old, new)]
        assert required[1] <= required[0], name


def test_config_files_load_with_their_values(release):
    for path in (HERE / release / "configs").iterdir():
        assert choose_models(load_config(path))
    every_key = stored(release, "configs/every_key.json")
    loaded = load_config(HERE / release / "configs/every_key.json").model_dump(mode="json")
    for key, value in every_key.items():
        assert value.items() <= loaded[key].items() if isinstance(value, dict) else value == loaded[key]


def test_the_example_plugin_runs(release, commands, monkeypatch):
    spec = importlib.util.spec_from_file_location("old_plugin", HERE / release / "bayesbold_shrink.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(EntryPoint, "load", lambda _: module, raising=False)
    (shrink,) = Registry([EntryPoint("shrink", "old_plugin", "bayesbold")]).models.values()
    monkeypatch.undo()
    monkeypatch.setitem(installed().models, "shrink", shrink)
    (result,) = bayesbold.fit_maps("zstat.nii.gz", "shrink")
    strong = nib.load("zstat.nii.gz").get_fdata() > 5
    assert (result.maps["decision"].get_fdata()[strong] == 1).all()
    assert result.metadata["Decision"]["Rule"] == {"0.1.0": "ppm", "0.2.0": "cluster"}[release]
    assert "kept" in result.maps


def test_an_old_program_runs(release, commands):
    """Release 0.1.0 offered `fit_maps` alone, which its plugin's test calls."""
    programs = sorted((HERE / release).glob("calls.py"))
    assert bool(programs) == (release != "0.1.0")
    for program in programs:
        runpy.run_path(str(program))


def test_reports_are_rebuilt_from_old_results(commands):
    for name, line in commands.items():
        succeed(line, *([] if name.startswith("map") else ["--reports-only"]))
    for folder in output_folders():
        pages = " ".join(path.read_text() for path in folder.glob("*.html"))
        for path in folder.rglob("*_stat-decision_*.json"):
            sidecar = json.loads(path.read_text())
            is_f_contrast = "Rows" in sidecar["Contrast"]
            assert ("The F statistic" if is_f_contrast else f"Model {sidecar['Model']['Name']}") in pages, (
                path
            )


def test_the_group_level_runs_on_old_subjects(commands):
    (old,) = Path("cohort/group").glob("*contrast-left_stat-effect_desc-glm_statmap.nii.gz")
    before = nib.load(old).get_fdata()
    shutil.rmtree("cohort/group")
    succeed(commands["group"], "--no-report")
    np.testing.assert_allclose(nib.load(old).get_fdata(), before, atol=1e-3)


def test_an_old_command_in_its_old_folder_keeps_every_result_and_says_so(release, commands):
    before = results()
    for line in commands.values():
        said = succeed(line, "--no-report").err
        assert f"results of BayesBOLD {release} are kept" in said
        assert "--overwrite" in said
    assert len(before) > 300
    assert [path for path, content in before.items() if path.read_bytes() != content] == []


def test_an_old_result_from_other_options_is_still_protected(commands):
    for name in ("default", "group", "map"):
        assert run_line(commands[name], "--no-report", "--random-seed", "9").code == 73


@pytest.mark.same_seeds
def test_an_old_command_still_writes_its_files_keys_and_columns(commands):
    old = {path: path.read_bytes() for folder in output_folders() for path in folder.rglob("*.*")}
    for folder in output_folders():
        shutil.rmtree(folder)
    for line in commands.values():
        succeed(line, "--no-report")
    assert [path for path in old if not path.exists()] == []
    for path, content in old.items():
        if path.suffix == ".json":
            assert keys_of(json.loads(content)) - keys_of(json.loads(path.read_text())) == set(), path
        if path.suffix == ".tsv":
            columns = content.decode().partition("\n")[0].split("\t")
            assert path.read_text().partition("\n")[0].split("\t")[: len(columns)] == columns, path


def test_overwrite_redoes_the_results_of_an_older_version(commands):
    for name in ("default", "map"):
        succeed(commands[name], "--no-report", "--overwrite")
        versions = {
            json.loads(path.read_text())["Versions"]["bayesbold"]
            for path in Path(name).rglob("*_desc-*.json")
        }
        assert versions == {bayesbold.__version__}
        assert "are kept" not in succeed(commands[name], "--no-report").err


def test_a_default_that_has_changed_is_on_record(release):
    """Or an old command that states the new default would be refused in its old folder."""
    now, fingerprinted = interface()["defaults"], ("design.", "sampler.", "decision.", "models.")
    for key, old in stored(release, "interface.json")["defaults"].items():
        if key.startswith(fingerprinted) and now[key] != old:
            *_, section, name = key.split(".")
            owner = (
                installed().get(section).options
                if key.startswith("models.")
                else type(getattr(Config(), section))
            )
            assert FORMER_DEFAULTS[release][owner.__name__][name] == old


def test_old_results_outlive_a_new_key_and_a_new_default(release, commands, monkeypatch):
    class Later(SamplerConfig):
        draws: int | None = 16
        thinning: int = 1

    class LaterConfig(Config):
        sampler: Later = Later()

    monkeypatch.setattr("bayesbold.config.loading.Config", LaterConfig)
    assert run_line(commands["joint"], "--no-report").code == 73
    monkeypatch.setitem(
        FORMER_DEFAULTS, release, FORMER_DEFAULTS.get(release, {}) | {"Later": {"draws": None}}
    )
    for name in ("joint", "map"):  # one states the new default, and one states nothing
        succeed(commands[name], "--no-report")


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
