"""Fills the page's template."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from markupsafe import Markup

from bayesbold.checks.quality import UNUSABLE
from bayesbold.derivatives.reading import Result, Section
from bayesbold.notices import Place, Severity
from bayesbold.report.methods import methods
from bayesbold.report.panels import MOST_ROWS, Panel
from bayesbold.report.quality import registration_figures, run_figures
from bayesbold.report.templating import template
from bayesbold.report.viewer import viewer_data
from bayesbold.sampler.posterior import STANDARD

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class ListedNotice:
    """A notice, once for all the results that carry it."""

    text: str
    place: Place | None
    contrasts: str
    """Those that it concerns. Empty if it concerns all."""
    section: int
    """The number of the first of them."""


def render(title: str, shown: list[tuple[Section, list[Panel]]]) -> str:
    """The whole page, from each section with its panels."""
    sections = [section for section, _ in shown]
    by_preparation: dict[str, list[Result]] = defaultdict(list)
    for section in sections:
        for result in section.results:
            by_preparation[result.preparation.name].append(result)
    scripts = [
        (_HERE / name).read_text(encoding="utf-8")
        for name in ("third_party/niivue/niivue.umd.js", "templates/stages.js", "templates/viewer.js")
    ]
    return template("report.html").render(
        title=title,
        sections=shown,
        warnings=_listed_notices(sections, "warning"),
        notes=_listed_notices(sections, "note"),
        preparations=[_preparation(results) for results in by_preparation.values()],
        viewer=viewer_data([panels for _, panels in shown]),
        scripts=[Markup(script) for script in scripts],
        licence=(_HERE / "third_party/niivue/LICENSE").read_text(encoding="utf-8"),
        most_rows=MOST_ROWS,
        standard=STANDARD,
        unusable=UNUSABLE,
    )


def _listed_notices(sections: list[Section], severity: Severity) -> list[ListedNotice]:
    concerned: dict[tuple[str, Place | None], list[int]] = defaultdict(list)
    for number, section in enumerate(sections):
        notices = [notice for notice in section.notices if notice.severity == severity]
        for key in dict.fromkeys((notice.text, notice.place) for notice in notices):
            concerned[key].append(number)
    listed = []
    for (text, place), numbers in concerned.items():
        names = [f"{sections[number].contrast.name} ({sections[number].where})" for number in numbers]
        contrasts = ", ".join(names) if len(numbers) < len(sections) else ""
        listed.append(ListedNotice(text, place, contrasts, numbers[0]))
    return listed


def _preparation(results: list[Result]) -> dict[str, Any]:
    preparation = results[0].preparation
    paragraphs, references = methods(preparation, results)
    return {
        "name": preparation.name,
        "sidecar": preparation.sidecar,
        "elements": preparation.element_names[1],
        "runs": [run_figures(preparation, *each) for each in preparation.designs().items()],
        "registrations": registration_figures(preparation),
        "methods": paragraphs,
        "references": references,
    }
