"""What the participant level does, on BOLD images and tables of events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.api.inputs import (
    ImageLike,
    are_on_surface,
    image_files,
    mask_files,
    settings_of,
    side_images,
    table_file,
)
from bayesbold.api.results import MapResult, collect
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset.acquisition import Acquisition, read_header
from bayesbold.dataset.confounds import read_confounds
from bayesbold.dataset.fmriprep import SPACE_KEYS
from bayesbold.dataset.runs import ImageFile, Preprocessed, Run, parse_entities
from bayesbold.dataset.surfaces.names import is_surface_file
from bayesbold.design.plan import TaskContrast, check_contrasts, plan_run, plan_tasks
from bayesbold.errors import UsageError
from bayesbold.in_memory import File, InMemory
from bayesbold.notices import collect_notices, issue
from bayesbold.workflow.participant.analysis import task_analysis
from bayesbold.workflow.settings import check_config


def fit_runs(
    run_imgs: ImageLike | Sequence[ImageLike],
    events: Any,
    contrasts: Mapping[str, str] | str | None = None,
    *,
    t_r: float,
    confounds: Any = None,
    mask_img: ImageLike | None = None,
    hrf_model: str | None = None,
    high_pass: float | None = None,
    slice_time_ref: float = 0.5,
    model: str | None = None,
    settings: Mapping[str, Any] | None = None,
    mesh: Any = None,
) -> dict[str, MapResult]:
    """Fit a first-level model to unsmoothed runs, as `bayesbold ... participant` does.

    Head motion is corrected, unless `settings` has `{"ignore": ["motion"]}`. Nothing is written to disk.

    Args:
        run_imgs: One 4-D image or path, or one for each run. A run on a surface is given as a map is for `fit_maps`,
            and must be preprocessed.
        events: For each run a DataFrame or a TSV file, with `trial_type`, and `onset` and `duration` in seconds.
            A column `modulation` scales each event's response.
        contrasts: Names to expressions, such as `{"places": "house - face"}`; or one expression. Commas separate the
            rows of an F contrast. The default is each condition against baseline.
        t_r: The repetition time, in seconds.
        confounds: For each run a DataFrame, an array of (volumes, confounds) or a TSV file. They replace the six
            motion parameters.
        mask_img: The voxels to analyse. The default is a brain mask of the first run.
        hrf_model: Such as `"spm"`, the default, or `"glover + derivative"`.
        high_pass: The drift's cutoff in Hz; 0 for none. The default is 1/128, or lower for long blocks.
        slice_time_ref: When in the repetition time a volume is sampled, from 0 to 1. nilearn's default is 0.
        model: The default is `"sparse"`.
        settings: Keys of `--set`, such as `{"sampler.random_seed": 1}`.
        mesh: For data on a surface: each hemisphere's midthickness, as paths or as nilearn's `PolyMesh`. A
            `SurfaceImage` brings its own.

    Returns:
        A result for each contrast, under its name. A model that fits runs apart adds ` run-<n>` to the name.

    Raises:
        BayesBoldError: For bad input.

    Examples:
        A run of 120 volumes, in which a cube rises by 2% a few seconds after each block begins:

        >>> import nibabel as nib
        >>> signal = 100 + np.random.default_rng(0).standard_normal((12, 12, 12, 120))
        >>> seconds = 2.0 * np.arange(120)
        >>> signal[4:8, 4:8, 4:8] += 2 * ((seconds - 25) % 40 < 20) * (seconds > 20)
        >>> events = {"onset": range(20, 240, 40), "duration": 20, "trial_type": "tap"}
        >>> run = nib.Nifti1Image(signal, np.diag([3.0, 3, 3, 1]))
        >>> result = fit_runs(run, events, t_r=2.0, settings={"ignore": ["motion"]})["tap"]
        >>> result.tables["clusters"]["voxels"]
        [64]
    """
    images = _each_run(run_imgs)
    tables = _each_run(events)
    nuisances = _each_run(confounds) if confounds is not None else [None] * len(images)
    if not images or not len(images) == len(tables) == len(nuisances):
        raise UsageError(
            f"there are {len(images)} runs; give one table of events, and of any confounds, for each"
        )
    if not 0 <= slice_time_ref <= 1 or (high_pass or 0) < 0:
        raise UsageError("slice_time_ref must lie between 0 and 1, and high_pass must not be negative")
    flags = _hrf_flags(hrf_model)
    flags["contrasts"] = (
        {contrasts: contrasts} if isinstance(contrasts, str) else contrasts and dict(contrasts)
    )
    drift = {} if high_pass is None else {"design.high_pass_seconds": 1 / high_pass if high_pass else None}
    config = settings_of(model, {**(settings or {}), **drift}, **flags)
    files = [image_files(image, f"run-{number}_bold") for number, image in enumerate(images, 1)]
    on_surface = are_on_surface(files, "runs")
    chosen = check_config(config, on_surface=on_surface)[0]
    preprocessing = replace(
        config.preprocessing, images=side_images(config, mask_files(mask_img), mesh, images[0], on_surface)
    )
    planning = replace(config.planning, preprocessing=preprocessing)

    runs = []
    for number, (own, table, nuisance) in enumerate(zip(files, tables, nuisances, strict=True), 1):
        design = config.design
        # On a surface, only the user's confounds can stand in for the motion parameters.
        if nuisance is not None or on_surface:
            design = design.model_copy(update={"confounds": [] if nuisance is None else ["*"]})
        describe = partial(_acquisition, number, own, table, nuisance, t_r, slice_time_ref, preprocessing)
        runs.append(plan_run(describe, replace(planning, design=design), None))
    tasks = plan_tasks(runs, planning)
    for failure in check_contrasts(tasks, config.contrasts):
        raise failure
    analysis = task_analysis([task for task in tasks if task.contrasts], [chosen], config, preprocessing)
    return {_name(contrast.key): result for contrast, result in collect(analysis, config).items()}


def _hrf_flags(hrf_model: str | None) -> dict[str, Any]:
    family, *extras = (word.strip() for word in (hrf_model or "").split("+"))
    if extras not in ([], ["derivative"]):
        raise UsageError(f"hrf_model '{hrf_model}': only a derivative can be added")
    return {"design.hrf": family or None, "design.hrf_derivative": bool(extras) or None}


def _each_run(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _acquisition(
    number: int,
    files: tuple[File, ...],
    events: Any,
    confounds: Any,
    t_r: float,
    slice_time_ref: float,
    settings: Preprocessing,
) -> Acquisition:
    """What a dataset's files and sidecars would say of the run."""
    preprocessed = None
    if is_surface_file(files[0]):
        space = {key: value for key, value in parse_entities(files[0]).items() if key in SPACE_KEYS}
        preprocessed = Preprocessed(space, None, None, None)
    image = ImageFile(Path(str(files[0])), (), files)
    run = Run({"run": str(number)}, (image,), None, None, preprocessed)
    with collect_notices() as notices:
        layout, timing = read_header(run, {"RepetitionTime": np.asarray(t_r).item()}, settings)
    # An image that a program has made seldom states its repetition time.
    is_made = isinstance(files[0], InMemory)
    issue(*(each for each in notices if not (is_made and each.code == "conflicting_repetition_time")))
    timing = replace(timing, offsets=np.array([slice_time_ref * timing.repetition_time]))
    table = None
    if confounds is not None:
        table = read_confounds(table_file(confounds, f"run-{number}_confounds"), timing.volumes)
    return Acquisition(
        run, table_file(events, f"run-{number}_events"), layout, timing, table, settings.dummy_scans
    )


def _name(key: TaskContrast) -> str:
    is_apart = key.name and (len(key.task.runs) > 1 or key.task.entities)
    return f"{key.contrast.name} {key.name}" if is_apart else key.contrast.name
