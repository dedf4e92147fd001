"""Finds the finished results in a folder of derivatives."""

import csv
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset.images import Volume, read_volume
from bayesbold.dataset.runs import visible
from bayesbold.derivatives.store import read_sidecar
from bayesbold.text import read_text

Columns = dict[str, list[str]]


def read_columns(path: Path) -> Columns:
    header, *rows = csv.reader(read_text(path, []).rstrip("\n").split("\n"), delimiter="\t")
    return {name: [row[index] for row in rows] for index, name in enumerate(header)}


def as_numbers(cells: list[str]) -> Floats:
    return np.array([np.nan if cell == "n/a" else float(cell) for cell in cells])


@dataclass(frozen=True)
class Preparation:
    folder: Path
    name: str
    sidecar: dict[str, Any]

    def volume(self, name: str) -> Volume:
        return read_volume(self.folder / name, [])

    @cached_property
    def underlay(self) -> Volume:
        return self.volume(self.sidecar["Underlay"])

    @cached_property
    def lesion(self) -> Volume | None:
        return self.volume(self.sidecar["LesionMask"]) if self.sidecar.get("LesionMask") else None

    @cached_property
    def designs(self) -> dict[Path, dict[str, Any]]:
        """Each run's sidecar, under the path of its design table."""
        paths = [self.folder / name for name in self.sidecar.get("Designs", [])]
        return {path.with_suffix(".tsv"): read_sidecar(path) for path in paths}


@dataclass(frozen=True)
class Result:
    folder: Path
    sidecar: dict[str, Any]
    preparation: Preparation

    @property
    def model(self) -> str:
        return str(self.sidecar["Model"]["Name"])

    @property
    def warnings(self) -> list[str]:
        is_stale = self.sidecar["Preparation"]["Fingerprint"] != self.preparation.sidecar["Fingerprint"]
        stale = (
            f"The {self.model} maps come from an earlier run with other inputs or options than the design "
            "and mask shown here."
        )
        return [*([stale] if is_stale else []), *self.sidecar["Warnings"]]

    def path(self, stat: str) -> Path | None:
        return next(
            (self.folder / each["File"] for each in self.sidecar["Maps"] if each["Stat"] == stat), None
        )

    def volume(self, stat: str) -> Volume:
        path = self.path(stat)
        assert path is not None, stat
        return read_volume(path, [])

    def table(self, name: str) -> Columns | None:
        return next(
            (
                read_columns(self.folder / each["File"])
                for each in self.sidecar["Tables"]
                if each["Name"] == name
            ),
            None,
        )


@dataclass(frozen=True)
class Section:
    """One contrast of one task, run or map."""

    stem: str
    classical: Result | None
    models: list[Result]

    @property
    def results(self) -> list[Result]:
        return [*self.models, *([self.classical] if self.classical else [])]

    @property
    def contrast(self) -> dict[str, Any]:
        return dict(self.results[0].sidecar["Contrast"])

    @property
    def where(self) -> str:
        return " ".join(part for part in self.stem.split("_") if not part.startswith(("sub-", "contrast-")))


def read_sections(folder: Path, pattern: str) -> list[Section]:
    """A result counts once its `stat-effect` sidecar is there, which is written last."""
    preparations: dict[Path, Preparation] = {}
    grouped = defaultdict(list)
    for marker in visible(folder.glob(f"{pattern}_stat-effect_desc-*_statmap.json")):
        sidecar = read_sidecar(marker)
        path = marker.parent / sidecar["Preparation"]["File"]
        if path not in preparations:
            preparations[path] = Preparation(path.parent, path.name.split("_desc-")[0], read_sidecar(path))
        grouped[marker.name.split("_stat-")[0]].append(Result(marker.parent, sidecar, preparations[path]))
    sections = [
        Section(
            stem,
            next((each for each in results if each.model == "glm"), None),
            [each for each in results if each.model != "glm"],
        )
        for stem, results in grouped.items()
    ]
    # Classical maps that only fed a joint model get no section of their own.
    return [each for each in sections if each.models] or sections
