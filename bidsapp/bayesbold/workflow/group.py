"""The group level: one fit for the mean effect of each contrast, and one for each covariate's slope."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.arrays import Floats
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset import annex
from bayesbold.dataset.images import read_volume
from bayesbold.dataset.participants import read_covariates
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.names import bids_labels
from bayesbold.derivatives.store import FileSet, all_finished, fingerprint
from bayesbold.errors import BayesBoldError, DataError
from bayesbold.group.cohort import Cohort
from bayesbold.group.model import group_model
from bayesbold.plugin import Map
from bayesbold.preprocess.spaces import NATIVE, Spaces
from bayesbold.sampler import Lattice
from bayesbold.text import listed
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.jobs import PERCENT
from bayesbold.workflow.participant import noting, report_on
from bayesbold.workflow.question import Question
from bayesbold.workflow.results import (
    GLM,
    Destination,
    classical_outcome,
    model_settings,
    recorded_options,
    write_outcome,
)
from bayesbold.workflow.scene import Scene, build_scene, scene_files
from bayesbold.workflow.solve import OnProgress, Problem, solve
from bayesbold.workflow.subjects import SPARE_SUBJECTS, SubjectResult, find_results, survey
from bayesbold.workflow.unit import log_result

log = logging.getLogger("bayesbold")
FEW_SUBJECTS = 8


@dataclass(frozen=True)
class Term:
    """A column of the group's design."""

    name: str
    units: str
    chosen: ChosenModel
    destination: Destination


def run_group(
    bids_dir: Path, out_dir: Path, subjects: Sequence[str], config: Config, on_progress: OnProgress
) -> list[BayesBoldError]:
    check_config(config)
    output = Output(out_dir, {"raw": bids_dir})
    output.check()
    failures: list[BayesBoldError] = []
    for stem, results in find_results(out_dir, subjects, config).items():
        absent = [f"sub-{each}" for each in subjects if all(result.subject != each for result in results)]
        warnings = (
            [f"There is no result of {listed(absent)} for {stem}; the group goes without."] if absent else []
        )
        with noting(failures), threadpool_limits(1):
            _analyse(stem, results, output, config, warnings, on_progress)
    return failures if config.execution.dry_run else failures + report_on(out_dir / "group", config)


def _design(
    stem: str, results: Sequence[SubjectResult], output: Output, config: Config, warnings: list[str]
) -> dict[str, Floats]:
    columns: dict[str, Floats] = {"": np.ones(len(results))}
    if config.group.covariates:
        table = output.sources["raw"] / "participants.tsv"
        annex.fetch(table.parent, [table])
        columns |= read_covariates(
            table, config.group.covariates, [each.subject for each in results], warnings
        )
    if len(results) < len(columns) + SPARE_SUBJECTS:
        raise DataError(
            f"{stem}: {len(results)} subjects are too few; this design needs {len(columns) + SPARE_SUBJECTS}"
        )
    if np.linalg.matrix_rank([each / np.linalg.norm(each) for each in columns.values()], tol=1e-6) < len(
        columns
    ):
        raise DataError(f"{stem}: the covariates {listed(list(columns)[1:])} cannot be told apart")
    if len(results) < FEW_SUBJECTS:
        warnings.append(
            f"{len(results)} subjects allow too few sign flips for a calibrated test to find much."
        )
    if troubled := [f"sub-{each.subject}" for each in results if each.sidecar["Warnings"]]:
        warnings.append(f"The results of {listed(troubled)} carry warnings; read their reports.")
    return columns


def _terms(
    stem: str, name: str, columns: dict[str, Floats], stamp: str, output: Output, config: Config
) -> list[Term]:
    entities, _, contrast = stem.rpartition("_contrast-")
    labels, terms = bids_labels(f"By {each}" for each in columns if each), []
    for covariate, values in columns.items():
        chosen = group_model(config, float(np.mean(values**2)))
        label = contrast + (labels[f"By {covariate}"] if covariate else "")
        destination = Destination(
            output.root / "group",
            entities,
            label,
            chosen.name,
            fingerprint(stamp, model_settings(chosen, config)),
        )
        terms.append(
            Term(f"{name} by {covariate}", f"{PERCENT} per unit of {covariate}", chosen, destination)
            if covariate
            else Term(name, PERCENT, chosen, destination)
        )
    return terms


def _analyse(
    stem: str,
    results: Sequence[SubjectResult],
    output: Output,
    config: Config,
    warnings: list[str],
    on_progress: OnProgress,
) -> None:
    columns = _design(stem, results, output, config, warnings)
    if config.execution.dry_run:
        print(f"{stem}: {len(results)} subjects; columns {listed(['mean', *list(columns)[1:]], 50)}")
        return
    sources = [result.path(stat) for result in results for stat in ("effect", "variance")]
    stamp = fingerprint(
        sources, columns, config.group.min_coverage, config.mask, config.atlas, config.lesion_mask
    )
    preparation = FileSet(output.root / "group" / f"{stem}_desc-brain_mask.json", stamp)
    terms = _terms(stem, results[0].sidecar["Contrast"]["Name"], columns, stamp, output, config)
    if all_finished([preparation, *(term.destination.files for term in terms)], config.execution.overwrite):
        log.info("%s: finished already", stem)
        return
    context = {
        "Sources": [output.uri(path) for path in sources],
        "Preparation": {"File": preparation.marker.name, "Fingerprint": stamp},
        "Options": recorded_options(config),
        "Warnings": warnings,
    }
    with tempfile.TemporaryFile(dir=config.execution.work_dir) as spool:
        cohort, scene, coverage = _gather(stem, results, columns, spool, preparation, config, warnings)
        for column, term in enumerate(terms):
            if not term.destination.files.is_finished(overwrite=True):
                contrast = results[0].sidecar["Contrast"] | {"Name": term.name}
                _fit(
                    term,
                    cohort,
                    column,
                    scene,
                    coverage,
                    context | {"Contrast": contrast},
                    config,
                    on_progress,
                )


def _gather(
    stem: str,
    results: Sequence[SubjectResult],
    columns: dict[str, Floats],
    spool: Any,
    preparation: FileSet,
    config: Config,
    warnings: list[str],
) -> tuple[Cohort, Scene, Map]:
    design = np.column_stack(list(columns.values()))
    grid, mask, coverage, underlay = survey(results, design, config.group.min_coverage)
    space = stem.partition("space-")[2].partition("_")[0]
    spaces = Spaces(underlay, mask, space, warnings=warnings)
    if config.mask and not (mask := mask & spaces.pull_mask(config.mask)).any():
        raise DataError(f"{config.mask}: the mask is empty where the subjects have data")
    lattice = Lattice(mask, grid.voxel_size)
    cohort, rows = Cohort(lattice, design, spool), []
    for number, result in enumerate(results):
        effect, variance = (
            lattice.from_volume(read_volume(result.path(stat), []).values) for stat in ("effect", "variance")
        )
        cohort.add(effect, variance)
        row = {
            "subject": f"sub-{result.subject}",
            "coverage": np.mean(variance > 0),
            "median_error": np.sqrt(np.median(variance[variance > 0])) if variance.any() else None,
        }
        rows.append(row | {f"{name} (centred)": values[number] for name, values in columns.items() if name})
    scene = build_scene(lattice, spaces, NATIVE, config)
    entries, files = scene_files(scene, spaces, stem, "figures")
    preparation.write(files, entries | {"Subjects": rows, "FittedVoxels": lattice.size, "Space": space})
    return (
        cohort,
        scene,
        Map("coverage", lattice.from_volume(coverage), "The number of subjects with data at the voxel."),
    )


def _fit(
    term: Term,
    cohort: Cohort,
    column: int,
    scene: Scene,
    coverage: Map,
    context: dict[str, Any],
    config: Config,
    on_progress: OnProgress,
) -> None:
    log.info("%s: fitting %d subjects", term.name, len(cohort.design))
    (estimate, between_sd), seed = cohort.estimate(column), config.sampler.random_seed
    between = Map("betweensd", between_sd, f"The sd between subjects, in {PERCENT}.")
    question = Question(
        term.name,
        estimate,
        make_nulls=lambda: cohort.nulls(column, np.sqrt(estimate.variance), config.decision.surrogates, seed),
        null_source="flipping the subjects' signs",
        fwhm_voxels=0.0,
    )
    (outcome,) = solve(term.chosen, Problem(estimate, [question], term.units), config, on_progress)
    write_outcome(
        classical_outcome(estimate, term.units), scene, replace(term.destination, model=GLM), context
    )
    log_result(
        term.name,
        write_outcome(
            replace(outcome, maps=[*outcome.maps, between, coverage]), scene, term.destination, context
        ),
    )
