"""Fills the page's template."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from bayesbold.checks.quality import UNUSABLE
from bayesbold.derivatives.reading import Result, Section
from bayesbold.notices import Place, Severity
from bayesbold.report.methods import methods
from bayesbold.report.panels import MOST_ROWS, panels_of
from bayesbold.report.quality import registration_figures, run_figures
from bayesbold.report.viewer import viewer_data
from bayesbold.sampler.posterior import STANDARD
from bayesbold.text import p_text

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


def render(title: str, sections: list[Section], threads: int = 1) -> str:
    """The whole page."""
    shown = [(section, panels_of(section, threads)) for section in sections]
    by_preparation: dict[str, list[Result]] = defaultdict(list)
    for section in sections:
        for result in section.results:
            by_preparation[result.preparation.name].append(result)
    scripts = [
        (_HERE / name).read_text(encoding="utf-8")
        for name in ("third_party/niivue/niivue.umd.js", "templates/stages.js", "templates/viewer.js")
    ]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": _number,
        "count": "{:,}".format,
        "p_text": p_text,
        "probability": _probability,
    }
    return environment.get_template("report.html").render(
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


def _number(value: Any, digits: int = 3) -> str:
    """A number, or a cell that may hold one, for reading."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return "n/a" if value is None else str(value)
    return f"{number:,.0f}" if abs(number) >= 10**digits else f"{number:.{digits}g}"


def _probability(cell: str) -> str:
    """No map is certain, so rounding never gives 1."""
    probability = float(cell)
    return "> 0.99" if probability > 0.99 else f"{probability:.2f}"


def _listed_notices(sections: list[Section], severity: Severity) -> list[ListedNotice]:
    concerned: dict[tuple[str, Place | None], list[int]] = defaultdict(list)
    for number, section in enumerate(sections):
        notices = [
            notice for result in section.results for notice in result.notices if notice.severity == severity
        ]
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
    paragraph, references = methods(preparation, results)
    return {
        "name": preparation.name,
        "sidecar": preparation.sidecar,
        "elements": preparation.element_names[1],
        "runs": [run_figures(preparation, *each) for each in preparation.designs().items()],
        "registrations": registration_figures(preparation),
        "methods": paragraph,
        "references": references,
    }
