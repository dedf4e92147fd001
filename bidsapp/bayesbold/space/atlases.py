"""Finds an atlas with named regions in TemplateFlow's folder."""

import contextlib
import functools
from pathlib import Path

from bayesbold.dataset import annex
from bayesbold.dataset.runs import parse_entities, visible
from bayesbold.space.templates import BUNDLED, forget_if_broken, is_whole, templateflow_home

CEREBRA_HOME = "MNI152NLin2009cSym"


def find_atlas(space: str) -> tuple[Path, Path] | None:
    """The labels and the table of their names: CerebrA for the MNI152 templates, or else one of the template's own."""
    return _search(templateflow_home(), space.partition(":")[0])


@functools.cache
def _search(home: Path, template: str) -> tuple[Path, Path] | None:
    names = [template, CEREBRA_HOME] if template.startswith("MNI152") else [template]
    images = [path for name in names for path in visible(home.glob(f"tpl-{name}/*_atlas-*_dseg.nii*"))]
    for image in sorted(images, key=lambda path: _atlas(path) != "CerebrA"):
        tables = visible(image.parent.glob("*_atlas-*_dseg.tsv"))
        kind = parse_entities(image).get("desc")
        table = next(
            (
                each
                for each in tables
                if _atlas(each) == _atlas(image) and parse_entities(each).get("desc") == kind
            ),
            None,
        )
        if table and _atlas(image) == "CerebrA" and template != BUNDLED:
            _download(home, [image, table])
        if table and all(map(is_whole, (image, table))):
            return image, table
    return None


def _atlas(path: Path) -> str:
    """TemplateFlow misspells the name of one table."""
    return parse_entities(path)["atlas"].replace("CerebA", "CerebrA")


def _download(home: Path, paths: list[Path]) -> None:
    for path in (each for each in paths if not is_whole(each)):
        # With no network it raises errors of many kinds. The clusters then go without names, and the report says so.
        with contextlib.suppress(Exception):
            annex.fetch(home, [path])
            forget_if_broken(path)
            from templateflow import api

            entities = parse_entities(path)
            api.get(entities["tpl"], atlas=entities["atlas"], suffix="dseg")
