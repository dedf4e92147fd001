"""`bayesbold-map`: Z maps in files to results and a report in a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Volume, open_image, read_volume
from bayesbold.dataset.zmaps import read_statistic_map
from bayesbold.derivatives.description import check_writable
from bayesbold.derivatives.maps import MapFiles
from bayesbold.design.contrast_data import ContrastData, from_z_map
from bayesbold.errors import Failures
from bayesbold.inference.inputs import check_inputs
from bayesbold.notices import collect_warnings
from bayesbold.sampler.runner import OnProgress
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.loop import Loaded, ModelFit, PlannedContrast, Source, report_on, resume_fit_write

Item = TypeVar("Item")


def run_maps(
    paths: Sequence[Path], out_dir: Path, dof: float | None, config: Config, on_progress: OnProgress = None
) -> Failures:
    """Returns the failures of single fits. Whatever stops them all is raised."""
    models = check_config(config, "maps")
    check_writable(out_dir)
    mask = (str(config.mask), read_volume(config.mask)) if config.mask else None
    maps = dict(load_map(open_image(path), str(path), mask, dof, config) for path in paths)
    for chosen in models:
        for inputs, _ in map_fits(chosen, list(maps)):
            check_inputs(chosen, inputs, config)
    contrasts = [
        _planned(*each, MapFiles(index, paths, dof, out_dir, config))
        for index, each in enumerate(maps.items())
    ]
    fits = [ModelFit(chosen, *each) for chosen in models for each in map_fits(chosen, contrasts)]
    failures = resume_fit_write(contrasts, fits, config, on_progress)
    return failures + report_on(out_dir, config, out_dir / "report.html", "Z maps", "map-*")


def load_map(
    image: Any, name: str, mask: tuple[str, Volume] | None, dof: float | None, config: Config
) -> tuple[ContrastData, list[str]]:
    """The map, and the warnings about it."""
    with collect_warnings() as warnings:
        return from_z_map(read_statistic_map(image, name, dof, config.volume), mask, config), warnings


def map_fits(chosen: ChosenModel, maps: list[Item]) -> list[tuple[list[Item], list[Item]]]:
    """Each fit's inputs and outputs."""
    if chosen.joins_maps:
        return [(maps, maps[:1] if chosen.merges_maps else maps)]
    return [([each], [each]) for each in maps]


def _planned(data: ContrastData, warnings: list[str], files: MapFiles) -> PlannedContrast:
    loaded = Loaded(data.anatomy, warnings, lambda _: data, lambda: files.contents(data))
    return PlannedContrast(Source(data.name, [files.mask], lambda: loaded), None, files.results)
