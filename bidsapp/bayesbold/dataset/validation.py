"""Runs the BIDS validator on the selected subjects."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesbold.dataset.annex import is_unfetched
from bayesbold.dataset.tables import is_missing, read_table
from bayesbold.errors import BayesBoldError, InputOutputError, InvalidBidsError
from bayesbold.text import listed, read_json

_SKIP_HINT = "--skip-bids-validation goes on without it"
# The validator sees only some subjects, so files that speak of the others look orphaned.
_ABOUT_THE_REST = {"PARTICIPANT_ID_MISMATCH", "SIDECAR_WITHOUT_DATAFILE", "STIMULUS_FILE_MISSING"}
_REQUIRED_COLUMNS = {"events.tsv": ("onset", "duration"), "participants.tsv": ("participant_id",)}


@dataclass(frozen=True)
class Validation:
    """A validator that is running in the background."""

    root: Path
    process: "subprocess.Popen[str]"
    findings: Path
    placeholders: set[str]

    def verdict(self) -> None:
        """Wait for the validator, and raise if the dataset is invalid."""
        complaint = self.process.communicate()[1]
        if not self.findings.exists():
            raise InputOutputError(
                f"the BIDS validator did not run ({complaint.strip()[:200]}); {_SKIP_HINT}"
            )
        errors = [
            _describe(issue)
            for issue in json.loads(self.findings.read_text(encoding="utf-8"))["issues"]["issues"]
            if issue["severity"] == "error"
            and issue["code"] not in _ABOUT_THE_REST
            and issue.get("location") not in self.placeholders
        ]
        if errors:
            raise InvalidBidsError(
                f"{self.root}: not valid BIDS: {listed(dict.fromkeys(errors), 3)}; {_SKIP_HINT}"
            )


@contextmanager
def start_validation(root: Path, subjects: Sequence[str], work_dir: Path | None) -> Iterator[Validation]:
    """The validator runs in the background, on links to the selected subjects' files."""
    with tempfile.TemporaryDirectory(prefix=".bayesbold-", dir=work_dir) as scratch:
        view, findings = Path(scratch, "dataset"), Path(scratch, "findings.json")
        placeholders = _build_view(root, subjects, view)
        # Headers are checked where images are read, which also mends a wrong repetition time.
        flags = ["--ignoreNiftiHeaders", "--ignoreWarnings", "--format=json", f"--outfile={findings}"]
        quiet = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(Path(scratch, "deno")), "NO_COLOR": "1"}
        with subprocess.Popen(
            [sys.executable, "-c", "from bids_validator_deno import cli; cli()", str(view), *flags],
            env={**os.environ, **quiet},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield Validation(root, process, findings, placeholders)
            finally:
                process.kill()


def _describe(issue: dict[str, Any]) -> str:
    detail = f" ({issue['subCode']})" if issue.get("subCode") else ""
    return f"{issue['code']}{detail} in {issue.get('location', 'the dataset').lstrip('/')}"


def _build_view(root: Path, subjects: Sequence[str], view: Path) -> set[str]:
    """Link the files to validate into `view`. Returns those that the validator is not to judge."""
    files = [path for path in root.iterdir() if not path.is_dir()]
    for subject in subjects:
        for folder, subfolders, names in os.walk(root / f"sub-{subject}", followlinks=True):
            subfolders[:] = [name for name in subfolders if not name.startswith(".")]
            files += [Path(folder, name) for name in names]
    placeholders = set()
    for path in files:
        if path.name.startswith(".") and path.name != ".bidsignore":
            continue
        target = view / path.relative_to(root)
        target.parent.mkdir(parents=True, exist_ok=True)
        text = None if is_unfetched(path) else _tidied(path)
        # Our own complaint about an events file names the line, and stops that subject alone.
        if is_unfetched(path) or (text is None and path.name.endswith("events.tsv")):
            target.write_text("{}")
            placeholders.add(f"/{path.relative_to(root).as_posix()}")
        elif text is not None:
            target.write_text(text, encoding="utf-8")
        else:
            _link(path, target)
    return placeholders


def _link(path: Path, target: Path) -> None:
    try:
        target.symlink_to(path.resolve())
    except OSError:  # some file systems have no links
        shutil.copyfile(path, target)


def _as_number(cell: str, value: float) -> str:
    """A level such as `01` must stay as its JSON file spells it."""
    return "n/a" if value != value else cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")


def _tidied(path: Path) -> str | None:
    """A file as we read it, so that its encoding or separators alone do not stop the run."""
    required = _REQUIRED_COLUMNS.get(path.name.rpartition("_")[2])
    try:
        if path.suffix == ".json":
            return json.dumps(read_json(path))
        if required is None:
            return None
        table = read_table(path, required)
        columns = {name: table.texts(name) for name in required}
        columns |= {
            name: cells for name, cells in table.columns.items() if name not in map(table.find, required)
        }
        for name in filter(table.is_numeric, columns):
            columns[name] = [
                _as_number(*each) for each in zip(columns[name], table.numbers(name), strict=True)
            ]
    except BayesBoldError:
        return None
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join("\t".join("n/a" if is_missing(cell) else cell for cell in row) + "\n" for row in rows)
