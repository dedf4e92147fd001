"""The manual's commands work, and its reader finds the field's terms."""

import re

import pytest

from tests.support.tools import ROOT, need, run


def test_the_tutorial_gives_what_it_describes(real_data, tmp_path):
    """The dataset is there already, so its first command downloads nothing."""
    (tmp_path / "data").symlink_to(real_data)
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S))
    printed = run("sh", "-ec", script, cwd=tmp_path, env={"PYTHONPATH": str(ROOT)}).stdout
    assert "design: gaussian, living, non_living" in printed
    assert int(re.search(r"^1\t1\t(\d+)\t", printed, re.M)[1]) > 1000
    page = (tmp_path / "out/sub-01.html").read_text()
    assert page.count("<strong>good quality</strong>") == 2
    assert re.search(r"3 of \d+ volumes stand out", page)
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
