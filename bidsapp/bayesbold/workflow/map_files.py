"""`bayesbold-map`: Z maps in files to results and a report in a folder."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.images import open_image, read_volume
from bayesbold.derivatives.description import check_writable
from bayesbold.derivatives.store import FileSet, all_finished, fingerprint
from bayesbold.report import write_report
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.joining import Z_UNITS
from bayesbold.workflow.results import (
    GLM,
    Destination,
    classical_outcome,
    model_settings,
    recorded_options,
    write_outcome,
)
from bayesbold.workflow.scene import scene_files
from bayesbold.workflow.solve import OnProgress
from bayesbold.workflow.unit import log_result
from bayesbold.workflow.zmaps import check_maps, load_map, solve_maps, target_numbers

log = logging.getLogger("bayesbold")


def run_maps(
    paths: Sequence[Path], out_dir: Path, dof: float | None, config: Config, on_progress: OnProgress = None
) -> None:
    models = check_config(config)
    check_writable(out_dir)
    mask = (str(config.mask), read_volume(config.mask, [])) if config.mask else None
    maps = [load_map(open_image(path), str(path), mask, dof, config) for path in paths]
    for chosen in models:
        check_maps(chosen, maps, config)
    stamp = fingerprint(paths, dof, config.mask, config.lesion_mask, config.atlas)
    preparations = [
        FileSet(out_dir / f"map-{number + 1}_desc-brain_mask.json", stamp) for number in range(len(maps))
    ]

    def destination(number: int, chosen: ChosenModel | None) -> Destination:
        settings = fingerprint(stamp, chosen and model_settings(chosen, config))
        return Destination(out_dir, f"map-{number + 1}", None, chosen.name if chosen else GLM, settings)

    def context(number: int) -> dict[str, Any]:
        return {
            "Contrast": {"Name": paths[number].name},
            "Sources": [path.absolute().as_uri() for path in paths],
            "Preparation": {"File": preparations[number].marker.name, "Fingerprint": stamp},
            "Options": recorded_options(config),
            "Warnings": [warning for each in maps for warning in each.spaces.warnings],
        }

    overwrite = config.execution.overwrite
    fits = [(chosen, numbers) for chosen in models for numbers in target_numbers(chosen, len(maps))]
    pending = [
        (chosen, numbers)
        for chosen, numbers in fits
        if not all_finished((destination(n, chosen).files for n in numbers), overwrite)
    ]
    for number in [number for number, each in enumerate(preparations) if not each.is_finished(overwrite)]:
        each = maps[number]
        write_outcome(
            classical_outcome(each.question.estimate, Z_UNITS),
            each.scene,
            destination(number, None),
            context(number),
        )
        entries, files = scene_files(each.scene, each.spaces, f"map-{number + 1}", "figures")
        preparations[number].write(
            files,
            entries
            | {
                "NoiseFwhmVoxels": each.question.fwhm_voxels,
                "FittedVoxels": each.question.estimate.lattice.size,
            },
        )
    with threadpool_limits(1):
        for chosen, numbers in pending:
            for number, outcome, scene in solve_maps(chosen, maps, numbers, config, on_progress):
                log_result(
                    paths[number].name,
                    write_outcome(outcome, scene, destination(number, chosen), context(number)),
                )
    if not config.execution.no_report and write_report(out_dir, out_dir / "report.html", "Z maps", "map-*"):
        log.info("report: %s", out_dir / "report.html")
