"""What the participant level does, on BOLD images and tables of events."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.api.results import ImageLike, MapResult, as_image, in_memory, mask_file, settings_of
from bayesbold.api.surfaces import is_surface, mesh_paths, scratch_folder, surface_paths
from bayesbold.config.models import ChosenModel, with_leading_model
from bayesbold.config.schema import Config
from bayesbold.config.steps import Planning
from bayesbold.dataset.confounds import read_confounds
from bayesbold.dataset.events import read_events
from bayesbold.dataset.fmriprep import SPACE_KEYS
from bayesbold.dataset.runs import ImageFile, Preprocessed, Run, parse_entities
from bayesbold.design.plan import RunPlan, TaskPlan, check_contrasts, plan_run, plan_tasks
from bayesbold.errors import DataError, UsageError
from bayesbold.first_level.task import fit_task
from bayesbold.inference.refinement import refine
from bayesbold.inference.results import ContrastResult, classical_result
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.workflow.participant.fits import model_fits, whole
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

    Head motion is corrected, unless `settings` has `{"ignore": ["motion"]}`. Images and tables in memory pass
    through a temporary folder, which is removed.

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
        high_pass: The drift's cutoff in Hz; 0 for none. The default is 1/128.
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
    # The readers stream from files, so that a long run need not fit into memory twice.
    with scratch_folder() as scratch, threadpool_limits(1):
        flags |= {"mask": mask_file(mask_img, scratch), "mesh": mesh_paths(mesh, images[0], scratch)}
        config = with_leading_model(settings_of(model, {**(settings or {}), **drift}, **flags))
        chosen = check_config(config, on_surface=is_surface(images[0]))[0]
        runs = []
        for number, (image, table, nuisance) in enumerate(zip(images, tables, nuisances, strict=True), 1):
            if is_surface(image) != is_surface(images[0]):
                raise UsageError("some of the runs lie on a surface and some are volumes; give one kind")
            run = _plan(scratch, number, image, table, nuisance, {"RepetitionTime": t_r}, config.planning)
            runs.append(_sampled_at(run, slice_time_ref))
        tasks = plan_tasks(runs, config.planning)
        for failure in check_contrasts(tasks, config.contrasts):
            raise failure
        return {name: result for task in tasks for name, result in _fit(task, chosen, config).items()}


def _hrf_flags(hrf_model: str | None) -> dict[str, Any]:
    family, *extras = (word.strip() for word in (hrf_model or "").split("+"))
    if extras not in ([], ["derivative"]):
        raise UsageError(f"hrf_model '{hrf_model}': only a derivative can be added")
    return {"design.hrf": family or None, "design.hrf_derivative": bool(extras) or None}


def _each_run(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _table_file(table: Any, path: Path) -> Path:
    import pandas as pd

    if isinstance(table, str | os.PathLike):
        return Path(table)
    if not isinstance(table, pd.DataFrame | np.ndarray | Mapping):
        raise UsageError(f"{path.stem} is a {type(table).__name__}, not a table or a path")
    pd.DataFrame(table).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def _plan(
    scratch: Path,
    number: int,
    given: ImageLike,
    events: Any,
    confounds: Any,
    sidecar: Mapping[str, Any],
    planning: Planning,
) -> RunPlan:
    preprocessed = None
    if is_surface(given):
        paths = surface_paths(given, scratch / f"run-{number}_bold")
        path = paths[0]
        space = {key: value for key, value in parse_entities(path).items() if key in SPACE_KEYS}
        preprocessed = Preprocessed(space, None, None, None, surface_paths=paths)
        # Only the user's confounds can stand in for the motion parameters.
        planning = replace(planning, design=planning.design.model_copy(update={"confounds": []}))
    elif isinstance(given, str | os.PathLike):
        path = Path(given)
    else:
        image = as_image(given, f"run {number}")[0]
        copy = nib.Nifti1Image(np.asanyarray(image.dataobj), image.affine, image.header, dtype=np.float32)
        copy.header["pixdim"][4] = sidecar["RepetitionTime"]
        path = scratch / f"run-{number}_bold.nii"
        copy.to_filename(path)
    about = scratch / f"run-{number}_bold.json"
    about.write_text(json.dumps(sidecar, default=float))
    table = _table_file(events, scratch / f"run-{number}_events.tsv")
    run = Run({"run": str(number)}, (ImageFile(path, (about,)),), table, None, preprocessed)
    plan = _modulated(plan_run(scratch, run, planning, None))
    if confounds is None:
        return plan
    own = read_confounds(_table_file(confounds, scratch / f"run-{number}_confounds.tsv"), plan.timing.volumes)
    return replace(plan, confounds=own, design=plan.design.model_copy(update={"confounds": ["*"]}))


def _modulated(run: RunPlan) -> RunPlan:
    seconds = run.timing.volumes * run.timing.repetition_time
    events = read_events(run.events, run.design.condition_column, seconds, run.design.onset_shift_seconds)
    if not events.table.find("modulation"):
        return run
    sizes = np.array(events.table.numbers("modulation"))
    conditions = np.array(events.conditions)
    if np.isnan(sizes[events.usable]).any():
        raise DataError(f"{run.events}: an event has no modulation")
    scaled = {
        name: events.stimulus(events.usable & (conditions == name), sizes)
        for name in run.stimuli
        if name in conditions
    }
    notices = [notice for notice in run.notices if notice.code != "unused_modulation"]
    return replace(run, stimuli={**run.stimuli, **scaled}, notices=notices)


def _sampled_at(run: RunPlan, share: float) -> RunPlan:
    return replace(run, timing=replace(run.timing, offsets=np.array([share * run.timing.repetition_time])))


def _fit(plan: TaskPlan, chosen: ChosenModel, config: Config) -> dict[str, MapResult]:
    task = fit_task(plan, config.preprocessing)
    keys = [whole(plan, contrast) for contrast in plan.contrasts]
    fits = model_fits(chosen, keys, config)
    fits += [([key], [key]) for key in keys if key.contrast.rows]
    results = {}
    for inputs, outputs in fits:
        data = {
            id(key): refine(
                task.contrast_data(key.name, key.contrast, key.runs, config.null_maps), config.inference
            )
            for key in (*inputs, *outputs)
        }
        given = [data[id(key)] for key in inputs]
        wanted = [data[id(key)] for key in outputs]
        found: Sequence[ContrastResult]
        if given[0].rows:
            found = [classical_result(given[0], config.inference)]
        else:
            found = fit_and_threshold(chosen, given, wanted, config.inference)
        for key, result in zip(outputs, found, strict=True):
            is_apart = key.name and (len(plan.runs) > 1 or plan.entities)
            name = f"{key.contrast.name} {key.name}" if is_apart else key.contrast.name
            results[name] = in_memory(result, config)
    return results
