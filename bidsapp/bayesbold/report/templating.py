"""The templates of the pages. Whatever goes into them is escaped, so that users' text stays text."""

from pathlib import Path

import jinja2

from bayesbold.report import tables
from bayesbold.text import counted, p_text

TEMPLATES = Path(__file__).parent / "templates"


def template(name: str) -> jinja2.Template:
    """With the filters that format numbers."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": tables.rounded,
        "fixed": tables.fixed,
        "decimals_for": tables.decimals_for,
        "probability": tables.probability,
        "p_cell": tables.p_cell,
        "count": "{:,}".format,
        "counted": counted,
        "p_text": p_text,
    }
    return environment.get_template(name)
