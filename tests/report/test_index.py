"""The page that lists all subjects."""

import html
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bayesbold.report import index
from tests.support.datasets import Study, standard_bold

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """A good subject, one with a blank volume, and one whose events cannot be read."""
    study = Study(tmp_path_factory.mktemp("index"))
    damaged = standard_bold().copy()
    damaged[..., 40] = 0
    study.add("sub-01_task-hands")
    study.add("sub-02_task-hands", bold=damaged)
    study.add("sub-03_task-hands", events=f"onset\tduration\ttrial_type\n{MARKUP}\t1\tleft\n")
    outcome = study.run(
        "--model", "sparse", "--contrast", "hands=left-right", quick=["--skip-bids-validation"]
    )
    assert outcome.code == 65
    return study


@pytest.fixture
def copy(cohort, tmp_path):
    study = Study(tmp_path)
    for source, target in ((cohort.raw, study.raw), (cohort.out, study.out)):
        shutil.copytree(source, target, dirs_exist_ok=True)
    return study


def rows(out):
    return re.findall(r"<tr>\n(.*?)</tr>", (out / "index.html").read_text(), re.S)


def verdicts(out):
    return [(re.search(r"sub-\w+", row)[0], re.search(r"verdict (\w+)", row)[1]) for row in rows(out)]


def test_the_worst_come_first_with_their_notices_and_a_picture(cohort):
    assert verdicts(cohort.out) == [("sub-03", "failed"), ("sub-02", "warnings"), ("sub-01", "good")]
    _, warned, good = rows(cohort.out)
    assert "is blank" in warned
    assert 'href="./sub-01.html#result-0"' in good
    assert "with left > right" in html.unescape(good)
    assert "data:image/jpeg" in good


def test_users_text_stays_text(cohort):
    assert MARKUP not in rows(cohort.out)[0]
    assert MARKUP in html.unescape(rows(cohort.out)[0])


def test_a_mended_subject_loses_its_failure_and_the_others_stay(copy):
    copy.add("sub-03_task-hands")
    flags = ("--participant-label", "03", "--model", "sparse", "--contrast", "hands=left-right")
    copy.analyse(*flags, quick=["--skip-bids-validation"])
    assert verdicts(copy.out) == [("sub-02", "warnings"), ("sub-01", "good"), ("sub-03", "good")]


def test_a_report_without_rows_is_listed_and_a_deleted_one_is_not(copy):
    (copy.out / "logs/index/sub-01.json").write_text("[{")
    (copy.out / "sub-02.html").rename(copy.out / "sub-04.html")
    index.write_index(copy.out)
    assert verdicts(copy.out) == [("sub-03", "failed"), ("sub-01", "unknown"), ("sub-04", "unknown")]


def test_a_users_own_index_is_kept(copy):
    (copy.out / "index.html").write_text("mine")
    index.write_index(copy.out)
    assert (copy.out / "index.html").read_text() == "mine"


def test_a_job_that_is_overtaken_does_not_leave_its_older_page(tmp_path, monkeypatch):
    write = index.write_atomically
    rivals = ["sub-02"]

    def after_a_rival(path, content):
        if path.name == "index.html" and rivals:
            index.record_failures(tmp_path, rivals.pop(), ["failed meanwhile"])
        write(path, content)

    monkeypatch.setattr(index, "write_atomically", after_a_rival)
    index.record_failures(tmp_path, "sub-01", ["failed"])
    assert verdicts(tmp_path) == [("sub-01", "failed"), ("sub-02", "failed")]


def test_many_jobs_at_once_leave_every_row(tmp_path):
    subjects = [f"sub-{number}" for number in np.arange(1, 13)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda subject: index.record_failures(tmp_path, subject, ["failed"]), subjects))
    assert [subject for subject, _ in verdicts(tmp_path)] == subjects
