"""Templates from TemplateFlow, or the bundled ICBM152 under its true name when they cannot be had."""

import functools
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from platformdirs import user_cache_dir

from bayesbold.arrays import Bools
from bayesbold.dataset import annex
from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.dataset.runs import natural_order, parse_entities
from bayesbold.dataset.surfaces import gifti
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import Notice, collect_notices, issue
from bayesbold.space.warp import box_around, corners, resample
from bayesbold.text import listed

BUNDLED = "MNI152NLin2009aSym"
OUTPUT_MM = 2.0
MNI_CODE, _OTHER_TEMPLATE_CODE = 4, 2
"""NIfTI's."""


@dataclass(frozen=True)
class Template:
    """The files of a standard space."""

    name: str
    t1w: Path
    mask: Path | None
    """None if the image holds the brain alone."""
    grey_matter: Path | None
    states_resolution: bool = False
    """Whether the user chose one with `res-`. The output then has the image's own grid."""

    def read(self) -> tuple[Volume, Bools]:
        volume = read_volume(self.t1w)
        if self.mask is None:
            return volume, volume.values > 0.2 * volume.values.max()
        return volume, resample(read_volume(self.mask), volume.grid).values > 0.5

    def output_grid(self, volume: Volume) -> Grid:
        code = MNI_CODE if self.name.startswith("MNI152") else _OTHER_TEMPLATE_CODE
        if self.states_resolution or min(volume.grid.voxel_size) >= OUTPUT_MM:
            return Grid(volume.grid.shape, volume.grid.affine, code)
        return box_around(corners(volume.grid), OUTPUT_MM, code=code)


def bundled_template() -> Template:
    """The one that needs no network."""
    folder = Path(__file__).with_name("icbm152")
    return Template(BUNDLED, folder / "T1w.nii.gz", None, folder / "label-GM_probseg.nii.gz")


def find_template(space: str) -> Template:
    """The template for `NAME[:cohort-N][:res-N]`, or with a warning the bundled one."""
    template, notices = _look_up(space)
    issue(*notices)
    return template


@functools.cache
def _look_up(space: str) -> tuple[Template, list[Notice]]:
    name, *modifiers = space.split(":")
    if name == BUNDLED:
        if unknown := set(modifiers) - {"res-1", "res-01", "res-2", "res-02"}:
            raise UsageError(f"the template {BUNDLED} has no {listed(unknown)}, only res-1 and res-2")
        return replace(
            bundled_template(), states_resolution=any(each.endswith("1") for each in modifiers)
        ), []
    query = dict(modifier.replace("res-", "resolution-").split("-") for modifier in modifiers)
    try:
        return _from_templateflow(name, query), []
    except UsageError:
        raise
    except Exception as error:  # with no network or no writable home, it raises errors of many kinds
        text = (
            f"The template {name} could not be had from TemplateFlow ({type(error).__name__}), so the "
            f"bundled {BUNDLED} is used, and files carry its name."
        )
        return bundled_template(), [Notice("template_unavailable", text)]


def templateflow_home() -> Path:
    """Where TemplateFlow keeps its files, by its client's own rule. Importing the client would make that folder."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow")).absolute()


def is_whole(path: Path) -> bool:
    """An empty file stands for one not yet downloaded, and a broken download leaves a part of one."""
    if annex.is_unfetched(path) or not path.is_file() or not path.stat().st_size:
        return False
    try:
        if ".nii" in path.name:
            with collect_notices():
                read_volume(path)
        if path.suffix == ".gii":
            gifti.read_header(path)
    except DataError:
        return False
    return True


def forget_if_broken(path: Path) -> None:
    """The client downloads only a file that is empty. One that DataLad keeps is a link, and is left alone."""
    if path.is_file() and not path.is_symlink() and path.stat().st_size and not is_whole(path):
        path.write_bytes(b"")


def _from_templateflow(name: str, query: dict[str, Any]) -> Template:
    home = templateflow_home()
    annex.install(home, [home / f"tpl-{name}"])  # before TemplateFlow indexes its folder
    from templateflow import api

    if name not in api.templates():
        raise UsageError(
            f"unknown space '{name}'; use native, T1w or a template: {listed(api.templates(), 40)}"
        )
    cohorts = sorted(
        {each for path in api.ls(name) if (each := parse_entities(Path(path)).get("cohort"))},
        key=natural_order,
    )
    if cohorts and "cohort" not in query:
        raise UsageError(
            f"the template {name} has cohorts; choose one as {name}:cohort-N, from {listed(cohorts, 20)}"
        )
    states_resolution = "resolution" in query
    if not states_resolution and api.ls(name, suffix="T1w", resolution=2, desc=None):
        query["resolution"] = 2

    def find(**entities: Any) -> Path | None:
        found = api.ls(name, extension=[".nii", ".nii.gz"], atlas=None, **query, **entities)
        annex.fetch(home, map(Path, found[:1]))
        if found and not is_whole(Path(found[0])):
            forget_if_broken(Path(found[0]))
            api.get(name, extension=[".nii", ".nii.gz"], atlas=None, **query, **entities)
        return Path(found[0]) if found else None

    t1w, mask = find(suffix="T1w", desc=None), find(suffix="mask", desc="brain")
    if t1w is None or mask is None:
        raise UsageError(f"the template {name} has no T1w image with a brain mask for {query}")
    if not (is_whole(t1w) and is_whole(mask)):
        raise FileNotFoundError(t1w)
    try:
        grey = find(suffix="probseg", label="GM")
    except Exception:  # few analyses need it, and the bundled map can stand in
        grey = None
    return Template(name, t1w, mask, grey if grey and is_whole(grey) else None, states_resolution)
