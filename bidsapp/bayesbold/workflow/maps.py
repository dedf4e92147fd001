"""`bayesbold-map`: Z maps in files to results and a report in a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.config.steps import SideImages
from bayesbold.contrast.data import ContrastData
from bayesbold.dataset.images import open_image
from bayesbold.dataset.surfaces.names import is_surface_file, pair_hemispheres
from bayesbold.dataset.surfaces.values import open_surface
from bayesbold.dataset.zmaps import read_statistic_map
from bayesbold.derivatives.description import check_writable
from bayesbold.derivatives.maps import MapFiles
from bayesbold.errors import Failures
from bayesbold.first_level.z_maps import surface_z_map_data, z_map_data
from bayesbold.fitting.inputs import check_inputs
from bayesbold.in_memory import File
from bayesbold.notices import collect_notices
from bayesbold.sampler.runner import OnProgress
from bayesbold.space.surface_files import find_surface_files, source_of_map
from bayesbold.workflow.loop import Analysis, Loaded, PlannedContrast, Source, Step
from bayesbold.workflow.settings import check_config
from bayesbold.workflow.writing import report_on, resume_fit_write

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
        data, found = load_map(source, dof, config, config.side_images)
        maps.append(data)
        map_files.append(MapFiles(index, sources, dof, out_dir, config, found))
    analysis = map_analysis(maps, models, config)
    failures = resume_fit_write(
        analysis, dict(zip(analysis.sources, map_files, strict=True)), config, on_progress
    )
    return failures + report_on(out_dir, config.execution, out_dir / "report.html", "Z maps", "map-*")


def load_map(
    files: Sequence[File], dof: float | None, config: Config, images: SideImages
) -> tuple[ContrastData, list[File]]:
    """A volume, or the files of a map on a surface. The meshes and masks that were found for it come with it."""
    found = []
    with collect_notices() as notices:
        if is_surface_file(files[0]):
            opened = open_surface(files)
            surface = find_surface_files(source_of_map(opened.paths[0], opened.layout), images.meshes)
            data = surface_z_map_data(opened, surface, dof, config.volume, images, config.null_maps)
            found = surface.paths
        else:
            statistic = read_statistic_map(open_image(files[0]), str(files[0]), dof, config.volume)
            data = z_map_data(statistic, images, config.null_maps)
    return data.with_notices(*notices), found


def map_analysis(maps: Sequence[ContrastData], models: Sequence[ChosenModel], config: Config) -> Analysis:
    """For `bayesbold-map` and for `fit_maps`. It has a source for each map."""
    for chosen in models:
        for inputs, _ in _map_fits(chosen, maps):
            check_inputs(chosen, inputs, config.allow_smoothed)
    contrasts = list(map(_planned, maps))
    return Analysis(
        contrasts, [Step.fit(chosen, *sides) for chosen in models for sides in _map_fits(chosen, contrasts)]
    )


def _map_fits(chosen: ChosenModel, maps: Sequence[Item]) -> list[tuple[Sequence[Item], Sequence[Item]]]:
    """Each fit's inputs and outputs."""
    if chosen.joins_maps:
        return [(maps, maps[:1] if chosen.merges_maps else maps)]
    return [([one], [one]) for one in maps]


def _planned(data: ContrastData) -> PlannedContrast:
    loaded = Loaded(data, data.anatomy, lambda _: data)
    return PlannedContrast(Source(data.name, lambda: loaded), None)
