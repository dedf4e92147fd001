"""Finds the finished results in a folder of derivatives."""

import csv
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from bayesbold import __version__
from bayesbold.arrays import Floats
from bayesbold.dataset.images import Volume, read_volume
from bayesbold.dataset.runs import visible
from bayesbold.dataset.surfaces.meshes import read_surface
from bayesbold.dataset.surfaces.names import with_other_hemisphere
from bayesbold.dataset.surfaces.values import open_surface, require_same_mesh
from bayesbold.derivatives.sidecars import (
    ContrastEntry,
    DesignSidecar,
    MaskSidecar,
    NoticeEntry,
    StatmapSidecar,
)
from bayesbold.design.signs import AGAINST_BASELINE, UNKNOWN, SignNames, sign_names
from bayesbold.notices import Notice
from bayesbold.results.result import GLM, REFINED
from bayesbold.space.surface_output import Cortex
from bayesbold.text import read_text

Columns = dict[str, list[str]]


def read_columns(path: Path) -> Columns:
    """A table that we wrote."""
    header, *rows = csv.reader(read_text(path).rstrip("\n").split("\n"), delimiter="\t")
    return {name: [row[index] for row in rows] for index, name in enumerate(header)}


def as_numbers(cells: list[str]) -> Floats:
    """NaN for `n/a`."""
    return np.array([np.nan if cell == "n/a" else float(cell) for cell in cells])


def as_arrays(columns: Columns) -> dict[str, Floats]:
    """A table that holds numbers alone."""
    return {name: as_numbers(cells) for name, cells in columns.items()}


@dataclass(frozen=True)
class Preparation:
    """A stored mask, with the designs and images that go with it."""

    folder: Path
    name: str
    sidecar: MaskSidecar

    def volume(self, name: str) -> Volume:
        """An image that the sidecar names."""
        return read_volume(self.folder / name)

    @property
    def cortex(self) -> Cortex | None:
        """None for a volume."""
        surface = self.sidecar.surface
        if surface is None:
            return None
        meshes = tuple((hemisphere, self.folder / name) for hemisphere, name in surface.meshes.items())
        return _stored_cortex(self.folder / surface.mask, meshes, self.sidecar.fingerprint)

    @property
    def element_names(self) -> tuple[str, str]:
        """What to call one element of a map, and several."""
        return self.cortex.layout.element_names if self.cortex else ("voxel", "voxels")

    def surface_image(self, path: Path) -> Floats:
        """A map of this cortex, from the file that a sidecar names. It is 0 where there are no data."""
        assert self.cortex is not None
        opened = open_surface(with_other_hemisphere(path))
        require_same_mesh(path, opened.layout, self.name, self.cortex.layout)
        return np.nan_to_num(self.cortex.layout.taken_from(opened.read_map(), opened.layout))

    def designs(self) -> dict[Path, DesignSidecar]:
        """Each run's sidecar, under the path of its design table."""
        paths = [self.folder / name for name in self.sidecar.designs]
        return {path.with_suffix(".tsv"): DesignSidecar.read(path) for path in paths}


@lru_cache(maxsize=1)
def _stored_cortex(mask: Path, meshes: tuple[tuple[str, Path], ...], _fingerprint: str) -> Cortex:
    """All results of a task share it."""
    surfaces = {hemisphere: read_surface([path]) for hemisphere, path in meshes}
    return Cortex(open_surface(with_other_hemisphere(mask)).layout, surfaces)


@dataclass(frozen=True)
class Result:
    """A stored result of one model for one contrast."""

    folder: Path
    sidecar: StatmapSidecar
    preparation: Preparation

    @property
    def model(self) -> str:
        return self.sidecar.model.name

    @property
    def is_stale(self) -> bool:
        return self.sidecar.preparation.fingerprint != self.preparation.sidecar.fingerprint

    @cached_property
    def refined(self) -> "Result | None":
        """For a plain fit, the refined one that was made from the same inputs and options, if there is one."""
        name = re.sub("_hemi-[LR]", "", self.path(self.leading_stat).name).partition(f"_desc-{GLM}_")[0]
        marker = self.folder / f"{name}_desc-{REFINED}_statmap.json"
        if not marker.exists():
            return None
        refined = read_result(marker)
        is_current = not refined.is_stale and refined.sidecar.contrast == self.sidecar.contrast
        return refined if is_current else None

    @property
    def notices(self) -> list[NoticeEntry]:
        """The stored ones, and one more if its mask has been replaced since."""
        if not self.is_stale:
            return self.sidecar.notices
        text = (
            f"The {self.model} maps come from an earlier run with other inputs or options than the design "
            "and mask shown here."
        )
        return [NoticeEntry.of(Notice("stale_result", text)), *self.sidecar.notices]

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices if notice.severity == "warning"]

    @property
    def leading_stat(self) -> str:
        return "F" if self.sidecar.contrast.rows else "effect"

    @property
    def sign_names(self) -> SignNames:
        """Where none are stored, a subject's follow from the contrast's weights."""
        decision, contrast = self.sidecar.decision, self.sidecar.contrast
        if decision and decision.sign_names:
            return SignNames(*decision.sign_names)
        if contrast.rows:
            return AGAINST_BASELINE
        return sign_names(contrast.weights) if self.sidecar.runs else UNKNOWN

    @property
    def selected_as(self) -> str:
        """The word for the voxels of its decision. Without an error rate, none is called significant."""
        decision = self.sidecar.decision
        return "significant" if decision and decision.error_rate is not None else "selected"

    def has(self, stat: str) -> bool:
        """Whether there is a map with this `stat-` label."""
        return any(each.stat == stat for each in self.sidecar.maps)

    def path(self, stat: str) -> Path:
        """Of a map that it has."""
        return next(self.folder / each.file for each in self.sidecar.maps if each.stat == stat)

    def table(self, name: str) -> Columns | None:
        """None if it has no table of that name."""
        return next(
            (read_columns(self.folder / each.file) for each in self.sidecar.tables if each.name == name), None
        )


@dataclass(frozen=True)
class Section:
    """One contrast of one task, run or map."""

    stem: str
    results: list[Result]
    """The primary one comes first, and the classical one last."""

    @property
    def models(self) -> list[Result]:
        return [each for each in self.results if each.sidecar.decision]

    @property
    def contrast(self) -> ContrastEntry:
        return self.results[0].sidecar.contrast

    @property
    def notices(self) -> list[NoticeEntry]:
        """Those of all its results. What a further model leaves out concerns that model's own part of the page."""
        first, *others = self.results
        further = [
            notice for result in others for notice in result.notices if notice.code != "areas_left_out"
        ]
        return [*first.notices, *further]

    @property
    def where(self) -> str:
        return " ".join(part for part in self.stem.split("_") if not part.startswith(("sub-", "contrast-")))


def read_result(marker: Path) -> Result:
    """From its `stat-effect` or `stat-F` sidecar, which is written last."""
    sidecar = StatmapSidecar.read(marker)
    mask = marker.parent / sidecar.preparation.file
    return Result(
        marker.parent, sidecar, Preparation(mask.parent, mask.name.split("_desc-")[0], MaskSidecar.read(mask))
    )


def read_sections(folder: Path, pattern: str) -> list[Section]:
    """The finished results whose names start with `pattern`."""
    grouped = defaultdict(list)
    endings = ("stat-effect_desc-*_statmap.json", "stat-F_desc-*_statmap.json")
    for marker in visible(path for ending in endings for path in folder.glob(f"{pattern}_{ending}")):
        grouped[marker.name.split("_stat-")[0]].append(read_result(marker))
    sections = [Section(stem, sorted(results, key=_rank)) for stem, results in grouped.items()]
    # Classical maps that only fed a joint model get no section of their own.
    return [each for each in sections if each.models] or sections


def _rank(result: Result) -> tuple[bool, ...]:
    """Releases have differed in their default model, so a folder can hold two primary results."""
    sidecar = result.sidecar
    return (
        not sidecar.decision,
        not sidecar.primary,
        sidecar.primary and sidecar.versions["bayesbold"] != __version__,
    )
