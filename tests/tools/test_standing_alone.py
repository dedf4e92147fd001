"""A clone needs nothing but what it declares."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from benchmarks.real_data import CONTRASTS
from tests.support.tools import ROOT, need, run
from tools.data import convert
from tools.data.__main__ import main
from tools.data.datasets import DATASETS, Dataset
from tools.data.sources import Repository, checksum


def imported(folder):
    nodes = [node for path in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    tops = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
    return {top for top in tops if not top.startswith("bayesbold") and not (ROOT / top).is_dir()}


@pytest.mark.parametrize("folder", ["bidsapp", "plugins", "tests", "tools", "benchmarks"])
def test_every_imported_package_is_declared(folder):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    allowed = ["cluster", "datalad", "dicom"] if folder in ("bidsapp", "plugins") else extras
    lines = [*project["dependencies"], *(line for extra in allowed for line in extras[extra])]
    declared, owners = {canonicalize_name(Requirement(line).name) for line in lines}, packages_distributions()
    assert [
        top for top in imported(folder) if not declared & set(map(canonicalize_name, owners.get(top, [top])))
    ] == []


def test_every_dataset_of_the_benchmarks_can_be_built():
    assert set(CONTRASTS) <= set(DATASETS)


@pytest.fixture
def source(tmp_path):
    """A local copy of a repository, whose later commit changes the file that is taken."""
    need("git")
    clone = tmp_path / "copies/owner/name"
    (clone / "tables").mkdir(parents=True)
    run("git", "init", clone)
    commits = []
    for text in ("pinned", "later"):
        (clone / "tables/a.tsv").write_text(text)
        (clone / "other.txt").write_text(text)
        run("git", "add", ".", cwd=clone)
        run(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "commit",
            "-m",
            text,
            cwd=clone,
        )
        commits.append(run("git", "rev-parse", "HEAD", cwd=clone).stdout.strip())
    (tmp_path / "expected/tables").mkdir(parents=True)
    (tmp_path / "expected/tables/a.tsv").write_text("pinned")
    return commits, checksum(tmp_path / "expected")


@pytest.mark.parametrize(("commit", "code"), [(0, 0), (1, 1)])
def test_a_dataset_is_built_only_from_the_pinned_files(source, tmp_path, monkeypatch, capsys, commit, code):
    commits, sha256 = source
    repository = Repository("owner/name", commits[commit], ("tables",))
    monkeypatch.setitem(
        DATASETS, "toy", Dataset("Toy", "A credit.", "CC0", repository, sha256, convert.copy_of("tables"))
    )
    assert main(["toy", "--out", str(tmp_path / "data"), "--copies", str(tmp_path / "copies")]) == code
    if code:
        assert f"not {sha256}" in capsys.readouterr().err
        assert not list((tmp_path / "data").iterdir())
    else:
        assert (tmp_path / "data/toy/a.tsv").read_text() == "pinned"
        assert "Terms: CC0" in (tmp_path / "data/toy/README").read_text()
