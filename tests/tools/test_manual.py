"""The manual's examples work, and what it names exists."""

import re

from bayesbold.cli.flags import bids_parser, dicom_parser, group_parser, map_parser
from bayesbold.config.schema import Config
from bayesbold.derivatives.reading import read_columns
from bayesbold.plugin.registry import installed
from tests.support.manual import follow
from tests.support.real_results import assert_sound_results
from tests.support.tools import ROOT, need, run


def test_the_tutorial_gives_what_it_describes(real_data, tmp_path):
    printed = follow("tutorial", tmp_path, real_data)
    assert "design: gaussian, living, non_living" in printed
    assert int(re.search(r"^1\t1\t(\d+)\t", printed, re.M)[1]) > 1000
    page = (tmp_path / "out/sub-01.html").read_text()
    assert page.count("<strong>good quality</strong>") == 2
    assert re.search(r"\d of \d+ volumes stand out", page)
    assert_sound_results("decnef_perception", tmp_path / "out")


def test_the_python_example_finds_both_areas(real_data, tmp_path):
    printed = follow("api", tmp_path, real_data)
    for name in ("auditory", "visual"):
        assert int(re.search(rf"^{name} \[(\d+).*\] \[\]$", printed, re.M)[1]) > 100
    assert (tmp_path / "first_level.png").exists()


def test_the_group_example_finds_the_dorsal_prefrontal_cortex(real_data, tmp_path):
    follow("group", tmp_path, real_data)
    clusters = read_columns(next(tmp_path.glob("group/*desc-group_clusters.tsv")))
    assert float(clusters["y"][0]) > 10
    assert float(clusters["z"][0]) > 35
    page = (tmp_path / "group/report.html").read_text()
    assert "<h2>Warnings</h2>" not in page
    assert "The subjects&#39; maps are smoothed" in page
    assert "a cluster whose mass is significant" in page
    assert "<th>Mass (height, width)</th>" in page


def test_the_pre_surgical_example_gives_the_distance_from_the_lesion(real_data, tmp_path):
    follow("surgery", tmp_path, real_data)
    clusters = read_columns(next(tmp_path.glob("patient/sub-01/func/*desc-sparse_clusters.tsv")))
    near, far = sorted(map(float, clusters["lesion_distance_mm"][:2]))
    assert near < 15 < 50 < far
    page = (tmp_path / "patient/sub-01.html").read_text()
    assert 'class="hatch" src=' in page
    assert "<h2>Warnings</h2>" not in page


def test_the_workflow_follows_githubs_schema():
    need("check-jsonschema")
    assert (
        "ok"
        in run(
            "check-jsonschema",
            "--builtin-schema",
            "vendor.github-workflows",
            ROOT / ".github/workflows/ci.yml",
        ).stdout
    )


def test_every_flag_and_setting_that_the_manual_names_exists():
    pages = [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").rglob("*.md")]
    # That page shows Python objects, and a model that is not installed.
    text = "\n".join(page.read_text() for page in pages if page.name != "plugins.md")
    parsers = (bids_parser(), map_parser(), group_parser(), dicom_parser())
    flags = {flag for parser in parsers for action in parser._actions for flag in action.option_strings}
    commands = re.findall(r"\bbayesbold(?:-[a-z]+)? (?:[^`\n\\]|\\\n)*|`--[^`]*`", text)
    named_flags = set(re.findall(r"(?<![\w-])--[a-z][\w-]*", " ".join(commands)))
    assert len(named_flags) > 40
    assert named_flags - flags == {"--build-arg", "--sparse", "--repeats"}  # of Docker, git and a benchmark

    settings = Config().model_dump() | {
        name: model.options().model_dump() for name, model in installed().models.items()
    }
    named_keys = set(
        re.findall(r"[` ](design|sampler|decision|group|execution|models\.[a-z0-9]+)\.([a-z_]+)[`=]", text)
    )
    assert len(named_keys) > 40
    unknown = {
        f"{section}.{key}"
        for section, key in named_keys
        if key not in settings.get(section.removeprefix("models."), {})
    }
    assert unknown == set()
