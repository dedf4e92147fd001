"""Starts a level of analysis. The validator starts first, and runs while the rest is imported."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from bayesbold.config.schema import Config
from bayesbold.dataset.index import labels, select_subjects
from bayesbold.dataset.runs import visible
from bayesbold.dataset.validation import start_validation
from bayesbold.errors import Failures, MissingInputError, OutputError

if TYPE_CHECKING:
    from bayesbold.sampler.runner import OnProgress

log = logging.getLogger("bayesbold")


def run_level(
    bids_dir: Path, out_dir: Path, level: str, config: Config, on_progress: "OnProgress" = None
) -> Failures:
    """Returns the failures of single subjects and tasks. Whatever stops them all is raised."""
    bids_dir = bids_dir.resolve()
    out_dir = out_dir.resolve()
    config = _with_absolute_paths(config)
    if config.execution.reports_only:
        _rebuild_reports(out_dir, level, config.participant_label)
        return []
    subjects = select_subjects(bids_dir, config.selection)
    work_dir = _made(config.execution.work_dir)
    if level == "group":
        from bayesbold.workflow.group import run_group

        return run_group(bids_dir, out_dir, subjects, config, on_progress)
    with ExitStack() as stack:
        validation = None
        # A derivative may bring its own events, and the validator knows no names for its surfaces.
        if not config.execution.skip_bids_validation and config.derivatives != bids_dir:
            validation = stack.enter_context(
                start_validation(bids_dir, subjects, work_dir or _scratch(out_dir))
            )
        from bayesbold.workflow.participant.level import run_participants

        return run_participants(bids_dir, out_dir, subjects, config, validation, on_progress)


def _with_absolute_paths(config: Config) -> Config:
    """A worker on another machine has another working folder. A link keeps its name, which may state a space."""
    paths = {key: value.absolute() for key, value in config if isinstance(value, Path)}
    if config.derivatives:
        paths["derivatives"] = config.derivatives.resolve()
    meshes = {"mesh": [path.absolute() for path in config.mesh]} if config.mesh else {}
    return config.model_copy(update={**paths, **meshes})


def _made(folder: Path | None) -> Path | None:
    if folder:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OutputError(f"{folder}: cannot make the working folder ({error.strerror})") from None
    return folder


def _scratch(out_dir: Path) -> Path | None:
    """The validator may not read under /dev, where a read-only container has its only temporary folder."""
    if not Path(tempfile.gettempdir()).is_relative_to("/dev"):
        return None
    return next(folder for folder in (out_dir, *out_dir.parents) if folder.is_dir())


def _rebuild_reports(out_dir: Path, level: str, participant_labels: list[str]) -> None:
    from bayesbold.report import write_report

    named = [out_dir / f"sub-{label}" for label in labels(participant_labels, "sub")]
    subjects = named or [path for path in visible(out_dir.glob("sub-*")) if path.is_dir()]
    for folder in [out_dir / "group"] if level == "group" else subjects or [out_dir / "sub-*"]:
        if not write_report(folder, out_dir / f"{folder.name}.html", folder.name):
            raise MissingInputError(f"{folder}: there are no results to report")
        log.info("report: %s.html", folder)
