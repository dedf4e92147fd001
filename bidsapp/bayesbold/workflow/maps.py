"""`bayesbold-map`: Z maps in files to results and a report in a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Volume, open_image, read_volume
from bayesbold.dataset.surfaces.names import is_surface_file, pair_hemispheres
from bayesbold.dataset.surfaces.values import open_surface
from bayesbold.dataset.zmaps import read_statistic_map
from bayesbold.derivatives.description import check_writable
from bayesbold.derivatives.maps import MapFiles
from bayesbold.errors import Failures
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.first_level.z_maps import surface_z_map_data, z_map_data
from bayesbold.inference.inputs import check_inputs
from bayesbold.notices import collect_notices
from bayesbold.sampler.runner import OnProgress
from bayesbold.space.surface_files import find_surface_files, source_of_map
from bayesbold.workflow.loop import Loaded, ModelFit, PlannedContrast, Source, report_on, resume_fit_write
from bayesbold.workflow.settings import check_config

Item = TypeVar("Item")


def run_maps(
    paths: Sequence[Path], out_dir: Path, dof: float | None, config: Config, on_progress: OnProgress = None
) -> Failures:
    """Returns the failures of single fits. Whatever stops them all is raised."""
    sources = pair_hemispheres(paths)
    on_surface = any(map(is_surface_file, paths))
    models = check_config(config, "maps", on_surface=on_surface)
    check_writable(out_dir)
    maps = []
    map_files = []
    for index, source in enumerate(sources):
        found: Sequence[Path] = ()
        if is_surface_file(source[0]):
            data, found = load_surface_map(source, dof, config)
        else:
            mask = (str(config.mask), read_volume(config.mask)) if config.mask else None
            data = load_map(open_image(source[0]), str(source[0]), mask, dof, config)
        maps.append(data)
        map_files.append(MapFiles(index, sources, dof, out_dir, config, found))
    for chosen in models:
        for inputs, _ in map_fits(chosen, maps):
            check_inputs(chosen, inputs, config.allow_smoothed)
    contrasts = list(map(_planned, maps, map_files))
    fits = [
        ModelFit(chosen, inputs, outputs)
        for chosen in models
        for inputs, outputs in map_fits(chosen, contrasts)
    ]
    failures = resume_fit_write(contrasts, fits, config, on_progress)
    return failures + report_on(out_dir, config.execution, out_dir / "report.html", "Z maps", "map-*")


def load_map(
    image: Any, name: str, mask: tuple[str, Volume] | None, dof: float | None, config: Config
) -> ContrastData:
    """Read a map, and attach the notices about it."""
    with collect_notices() as notices:
        statistic = read_statistic_map(image, name, dof, config.volume)
        data = z_map_data(statistic, mask, config.side_images, config.null_maps)
    return data.with_notices(*notices)


def load_surface_map(
    paths: Sequence[Path], dof: float | None, config: Config
) -> tuple[ContrastData, list[Path]]:
    """Likewise on a surface. The meshes and masks that were found for it come with it."""
    with collect_notices() as notices:
        opened = open_surface(paths)
        files = find_surface_files(source_of_map(opened.paths[0], opened.layout), config.mesh)
        data = surface_z_map_data(opened, files, dof, config.volume, config.side_images, config.null_maps)
    return data.with_notices(*notices), files.paths


def map_fits(chosen: ChosenModel, maps: list[Item]) -> list[tuple[list[Item], list[Item]]]:
    """Each fit's inputs and outputs."""
    if chosen.joins_maps:
        return [(maps, maps[:1] if chosen.merges_maps else maps)]
    return [([one], [one]) for one in maps]


def _planned(data: ContrastData, files: MapFiles) -> PlannedContrast:
    loaded = Loaded(data.anatomy, lambda _: data, lambda: files.contents(data))
    return PlannedContrast(Source(data.name, [files.mask], lambda: loaded), None, files.results)
