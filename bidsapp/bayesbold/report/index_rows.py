"""What the index says of one subject's task."""

import base64
import io
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

from PIL import Image
from pydantic import BaseModel

from bayesbold.derivatives.reading import Section
from bayesbold.report.panels import Panel
from bayesbold.report.quality import run_quality

Verdict = Literal["failed", "unusable", "warnings", "poor", "unknown", "good"]
"""From the worst to the best."""
_THUMBNAIL_HEIGHT = 84


class IndexRow(BaseModel):
    """One row of the index."""

    subject: str
    task: str = ""
    verdict: Verdict
    section: int = 0
    """The number of its first contrast in the subject's report."""
    findings: list[str] = []
    warnings: list[str] = []
    notes: list[str] = []
    thumbnail: str = ""
    """A JPEG image in base 64."""


def index_rows(subject: str, shown: Sequence[tuple[Section, list[Panel]]]) -> list[IndexRow]:
    """A row for the results that share their runs."""
    numbers_by_task: dict[str, list[int]] = defaultdict(list)
    for number, (section, _) in enumerate(shown):
        numbers_by_task[section.results[0].preparation.name].append(number)
    rows = []
    for name, numbers in numbers_by_task.items():
        panels = [shown[number][1][0] for number in numbers]
        notices = [notice for number in numbers for notice in shown[number][0].notices]
        warnings = [notice.text for notice in notices if notice.severity == "warning"]
        notes = [notice.text for notice in notices if notice.severity != "warning"]
        if not all(panel.result.sidecar.decision for panel in panels):
            warnings.append("No model has finished for one of its contrasts.")
        runs = {
            run.run: run_quality(path, run) for path, run in panels[0].result.preparation.designs().items()
        }
        poor = [
            f"{run} is poor: {'; '.join(own.reasons)}." for run, own in runs.items() if own.verdict == "poor"
        ]
        rows.append(
            IndexRow(
                subject=subject,
                task=" ".join(name.split("_")[1:]),
                verdict=_verdict({quality.verdict for quality in runs.values()}, warnings),
                section=numbers[0],
                findings=[_finding(panel) for panel in panels],
                warnings=list(dict.fromkeys(warnings + poor)),
                notes=list(dict.fromkeys(notes)),
                thumbnail=_thumbnail(next((panel for panel in panels if panel.clusters), panels[0])),
            )
        )
    return rows


def _verdict(of_runs: set[str], warnings: Sequence[str]) -> Verdict:
    if "unusable" in of_runs:
        return "unusable"
    if warnings:
        return "warnings"
    return "poor" if "poor" in of_runs else "good"


def _finding(panel: Panel) -> str:
    result = panel.result
    decision = result.sidecar.decision
    name = result.sidecar.contrast.name
    element, elements = result.preparation.element_names
    if decision is None:
        return f"{name}: only the classical map"
    if not panel.clusters:
        return f"{name}: no {element} is {result.selected_as}"
    return (
        f"{name}: {result.sign_names.counted(f'{decision.active:,}', f'{decision.deactivated:,}', elements)}"
    )


def _thumbnail(panel: Panel) -> str:
    """The pictures of the glass brain, or else of the leading figure, side by side."""
    assert panel.highlights is not None
    figure = panel.highlights.glass_brain or panel.highlights.lead
    tiles = []
    for picture in figure.slices[:4]:
        whole = Image.open(io.BytesIO(base64.b64decode(picture.source.partition(",")[2])))
        width = max(1, whole.width * _THUMBNAIL_HEIGHT // whole.height)
        tiles.append(whole.resize((width, _THUMBNAIL_HEIGHT)))
    strip = Image.new("RGB", (sum(tile.width for tile in tiles), _THUMBNAIL_HEIGHT))
    left = 0
    for tile in tiles:
        strip.paste(tile, (left, 0))
        left += tile.width
    strip.save(jpeg := io.BytesIO(), "jpeg", quality=85, subsampling=0)
    return base64.b64encode(jpeg.getvalue()).decode()
