"""`index.html`: one row for each subject and task, the worst first.

Jobs may share the folder, and a cluster's file system may have no locks. So each subject's rows lie in a file of their
own, and a job writes the page again until it finds that no such file has changed meanwhile. The last to write is
therefore up to date.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import get_args

from pydantic import TypeAdapter, ValidationError

from bayesbold.dataset.runs import natural_order, visible
from bayesbold.derivatives.files import write_atomically, writing
from bayesbold.derivatives.reading import Section
from bayesbold.report.index_rows import IndexRow, Verdict, index_rows
from bayesbold.report.panels import Panel
from bayesbold.report.templating import template

log = logging.getLogger("bayesbold")
_ROWS = TypeAdapter(list[IndexRow])
_ROWS_FOLDER = "logs/index"
_FAILURES = "_failures"
_OUR_MARK = b'<meta name="generator" content="BayesBOLD">'
Stored = dict[str, bytes | None]
"""By name, the content of each file of rows. None stands for a report that has no such file."""


def record_results(report: Path, shown: Sequence[tuple[Section, list[Panel]]]) -> None:
    """Put a subject's report into the index of its folder."""
    rows = index_rows(report.stem, shown)
    write_atomically(report.parent / _ROWS_FOLDER / f"{report.stem}.json", _ROWS.dump_json(rows))
    write_index(report.parent)


def record_failures(out_dir: Path, subject: str, messages: Sequence[str]) -> None:
    """Replace the failures of the subject's last analysis. One that left no result would otherwise go unseen."""
    path = out_dir / _ROWS_FOLDER / f"{subject}{_FAILURES}.json"
    if messages:
        printable = [message.encode(errors="replace").decode() for message in messages]
        write_atomically(
            path, _ROWS.dump_json([IndexRow(subject=subject, verdict="failed", warnings=printable)])
        )
    elif path.exists():
        with writing(path):
            path.unlink(missing_ok=True)
    else:
        return
    write_index(out_dir)


def write_index(out_dir: Path) -> None:
    """From the stored rows of all subjects."""
    page = out_dir / "index.html"
    if page.is_file() and _OUR_MARK not in page.read_bytes():
        log.info("%s was not written by BayesBOLD, and is left as it is", page)
        return
    written = None
    while (stored := _stored(out_dir)) != written:
        rows = [row for name, content in stored.items() for row in _rows(name, content)]
        rows.sort(
            key=lambda row: (
                get_args(Verdict).index(row.verdict),
                -len(row.warnings),
                natural_order(row.subject),
            )
        )
        html = template("index.html").render(rows=rows, reported=stored)
        write_atomically(page, html.encode(errors="replace"))
        written = stored


def _stored(out_dir: Path) -> Stored:
    """The rows of a report that has been deleted are left out."""
    stored: Stored = {report.stem: None for report in sorted(visible(out_dir.glob("sub-*.html")))}
    for path in sorted(visible((out_dir / _ROWS_FOLDER).glob("sub-*.json"))):
        if path.stem in stored or path.stem.endswith(_FAILURES):
            with suppress(OSError):  # another job has just removed it
                stored[path.stem] = path.read_bytes()
    return stored


def _rows(name: str, content: bytes | None) -> list[IndexRow]:
    with suppress(ValidationError):
        return _ROWS.validate_json(content or b"")
    advice = "Its report has no summary here. Run the command with --reports-only to make one."
    return [IndexRow(subject=name.removesuffix(_FAILURES), verdict="unknown", findings=[advice])]
