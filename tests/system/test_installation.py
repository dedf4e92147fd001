"""The package and a third party's plugin, installed outside the checkout."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from bayesbold.plugin.registry import installed
from tests.support.datasets import QUICK, save, truth
from tests.support.tools import ROOT, need, run

pytestmark = pytest.mark.system


def install(source, target):
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source)
    return {"PYTHONPATH": str(target)}


def test_a_wheel_built_from_a_git_url_holds_all_that_the_command_needs(tmp_path):
    need("git")
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "out", "data"))
    for step in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "all"],
    ):
        run("git", *step, cwd=source)
    env = install(f"git+{source.as_uri()}", tmp_path / "site")
    script = "import bayesbold, bayesbold_adaptive; print(bayesbold.__file__, bayesbold_adaptive.__file__)"
    assert all(
        each.startswith(str(tmp_path / "site"))
        for each in run("python", "-c", script, env=env, cwd=tmp_path).stdout.split()
    )
    command = tmp_path / "site/bin/bayesbold"
    assert len(run(command, "--list-models", env=env).stdout.splitlines()) == len(installed().models) == 21
    packaged = {path.relative_to(tmp_path / "site") for path in (tmp_path / "site").rglob("*")}
    sources = [path for folder in ("bidsapp", "plugins") for path in (source / folder).rglob("*")]
    assert [path for path in sources if Path(*path.relative_to(source).parts[1:]) not in packaged] == []
    # Installed elsewhere, every kernel is compiled anew, and this command needs the fewest.
    z_map = save(tmp_path / "z.nii", np.random.default_rng(0).normal(size=truth().shape) + 3 * truth())
    run(f"{command}-map", z_map, "--out", tmp_path / "out", "--model", "voxelwise", env=env, cwd=tmp_path)
    assert "niivue" in (tmp_path / "out/report.html").read_text()


def test_the_example_plugin_runs_beside_broken_ones(study, tmp_path):
    env = install(
        shutil.copytree(ROOT / "examples/bayesbold-shrink", tmp_path / "plugin"), site := tmp_path / "site"
    )
    broken = {
        "crashes": "raise RuntimeError('no licence')",
        "misspelt": "from bayesbold.plugin import hookimpl\n@hookimpl\ndef bayesbold_model(): ...",
        "thief": "from bayesbold_spatiotemporal import bayesbold_models",
    }
    (site / "broken-1.dist-info").mkdir()
    (site / "broken-1.dist-info/METADATA").write_text("Name: broken\nVersion: 1\n")
    (site / "broken-1.dist-info/entry_points.txt").write_text(
        "[bayesbold]\n" + "".join(f"{name} = {name}\n" for name in broken)
    )
    for name, code in broken.items():
        (site / f"{name}.py").write_text(code)
    command = ["bayesbold", study.add().raw, study.out, "participant", *QUICK, "--model", "shrink", "spatial"]

    refused = run(*command, "--set", "models.shrink.rate=-1", env=env, check=False)
    assert refused.returncode == 64
    assert "models.shrink.rate" in refused.stderr
    said = run(*command, "--set", "models.shrink.rate=0.5", env=env).stderr
    for part in (
        "'crashes' failed to load: RuntimeError: no licence",
        "unknown hook 'bayesbold_model'",
        "'voxelwise' is taken",
    ):
        assert part in said
    assert study.sidecar(model="shrink")["ModelOptions"] == {"rate": 0.5}
    assert (study.map("decision", "shrink")[truth() > 0] == 1).all()
    assert 0 < study.map("kept", "shrink").max() < 1


def test_the_boutiques_descriptor_is_valid_and_makes_a_working_command(study, tmp_path):
    need("bosh")
    env, descriptor = {"HOME": str(tmp_path)}, tmp_path / "descriptor.json"
    descriptor.write_text(run("bayesbold", "--bids-exec-spec").stdout)
    assert run("bosh", "validate", descriptor, env=env).stdout.strip() == "OK"
    assert "BIDSAppSpecVersion" in json.loads(descriptor.read_text())["custom"]
    assert {"InputDataset", "OutputLocation", "AnalysisLevel", "Help", "ToolVersion"} <= {
        each["id"] for each in json.loads(descriptor.read_text())["inputs"]
    }
    choices = {
        "InputDataset": [str(study.add().raw)],
        "OutputLocation": str(study.out),
        "AnalysisLevel": "subject",
    }
    choices |= {"SubjectLabel": ["01"], "Contrast": ["a=2*left - right"], "Draws": 8, "NoReport": True}
    (tmp_path / "invocation.json").write_text(json.dumps(choices))
    line = (
        run("bosh", "exec", "simulate", descriptor, "-i", tmp_path / "invocation.json", env=env)
        .stdout.strip()
        .splitlines()[-1]
    )
    run("sh", "-c", line)
    assert study.gain(contrast="a") == pytest.approx(2, abs=0.2)


def test_a_brainlife_job(study, tmp_path):
    """As bl2bids leaves it: an unnamed task is `rest`, and confounds lie among the raw files."""
    study.add("sub-01_task-rest_run-1").path(
        "desc-confounds_regressors.tsv", "sub-01_task-rest_run-1"
    ).write_text("a\n1\n")
    study.raw.rename(tmp_path / "bids")
    job = {
        "contrasts": "<b>=left-right; $(touch hacked)=left",
        "model": "voxelwise",
        "space": "",
        "_inputs": [{"id": "bold"}],
    }
    (tmp_path / "config.json").write_text(json.dumps(job))
    run(ROOT / "main", cwd=tmp_path)
    messages = json.loads((tmp_path / "product.json").read_text())["brainlife"]
    assert [each["type"] for each in messages] == ["success", "success"]
    assert messages[0]["msg"].startswith("&lt;b&gt;, voxelwise: 33 voxels with left &gt; right")
    assert (tmp_path / "output/sub-01.html").exists()
    assert not (tmp_path / "hacked").exists()

    (tmp_path / "config.json").write_text('{"model": "nope"}')
    assert run(ROOT / "main", cwd=tmp_path, check=False).returncode == 64
    assert (
        "unknown model 'nope'" in json.loads((tmp_path / "product.json").read_text())["brainlife"][0]["msg"]
    )


def test_brainlife_without_an_image_or_the_package_says_so(tmp_path):
    (tmp_path / "bids").mkdir()
    outcome = run(ROOT / "main", cwd=tmp_path, env={"PATH": "/usr/bin:/bin", "PYTHONPATH": ""}, check=False)
    assert outcome.returncode == 66
    assert "BAYESBOLD_IMAGE" in json.loads((tmp_path / "product.json").read_text())["brainlife"][0]["msg"]
