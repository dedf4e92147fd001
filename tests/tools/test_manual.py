"""The manual's commands work, and its reader finds the field's terms."""

import re

import pytest

from bayesbold.derivatives.reading import read_columns
from tests.support.manual import follow
from tests.support.tools import ROOT, need, run


def test_the_tutorial_gives_what_it_describes(real_data, tmp_path):
    printed = follow("tutorial", tmp_path, real_data)
    assert "design: gaussian, living, non_living" in printed
    assert int(re.search(r"^1\t1\t(\d+)\t", printed, re.M)[1]) > 1000
    page = (tmp_path / "out/sub-01.html").read_text()
    assert page.count("<strong>good quality</strong>") == 2
    assert re.search(r"\d of \d+ volumes stand out", page)
    assert "<h2>Warnings</h2>" not in page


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
    assert "(stat-testz, and not the z of the tables)" in page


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


@pytest.mark.parametrize(
    "term",
    [
        *(
            "MCMC",
            "general linear model",
            "design matrix",
            "first-level",
            "second-level",
            "FWE",
            "ROI",
            "HRF",
        ),
        *(
            "posterior probability map",
            "fixed effects",
            "prewhitening",
            "coregistration",
            "multi-echo",
            "reversible jump",
        ),
    ],
)
def test_a_search_for_the_fields_term_finds_a_page(term):
    assert any(re.search(rf"\b{term}\b", path.read_text(), re.I) for path in (ROOT / "docs").rglob("*.md"))
