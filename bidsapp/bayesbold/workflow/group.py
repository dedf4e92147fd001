"""The second level, on our own subjects' results or on maps of other software."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bayesbold.config.models import (
    ChosenModel,
    choose_models,
    group_models,
    require_mesh_models,
)
from bayesbold.config.schema import Config
from bayesbold.config.sections import GroupConfig
from bayesbold.config.steps import SideImages
from bayesbold.contrast.data import ContrastData
from bayesbold.dataset import annex
from bayesbold.dataset.runs import parse_entities
from bayesbold.dataset.surfaces.names import is_surface_file
from bayesbold.derivatives.cohorts import CohortInput, file_cohort, stored_cohorts
from bayesbold.derivatives.description import Output, check_writable
from bayesbold.derivatives.group import Found, check_models, find_results, is_any_on_surface, stored_options
from bayesbold.derivatives.group_files import GroupFiles
from bayesbold.design.contrasts import Weights, parse_sessions
from bayesbold.design.signs import sign_names
from bayesbold.errors import Failures, NothingSelectedError, UsageError, keep_going
from bayesbold.notices import collect_notices, issue, warn
from bayesbold.sampler.runner import OnProgress
from bayesbold.second_level.contrast import group_contrast_data
from bayesbold.second_level.design import GroupDesign, Term, covariate_design, node_design
from bayesbold.second_level.gathering import gather_cohort
from bayesbold.stats_models.model import StatsModel
from bayesbold.stats_models.nodes import GroupNode
from bayesbold.text import listed
from bayesbold.workflow.loop import Analysis, Loaded, PlannedContrast, Source, Step
from bayesbold.workflow.settings import check_config
from bayesbold.workflow.writing import report_on, resume_fit_write

log = logging.getLogger("bayesbold")
_COMBINED = ("run", "ses", "acq", "ce", "rec", "dir")
"""The entities that a stored result may lack, since it combines their runs."""


@dataclass(frozen=True)
class EffectFiles:
    """What `bayesbold-group` is given."""

    effects: Sequence[Path]
    variances: Sequence[Path]
    participants: Path | None


def run_group(
    bids_dir: Path, out_dir: Path, subjects: Sequence[str], config: Config, on_progress: OnProgress
) -> Failures:
    """Returns the failures of single contrasts. Whatever stops them all is raised."""
    output = Output(out_dir, {"raw": bids_dir})
    table = bids_dir / "participants.tsv"
    output.check()
    failures: Failures = []
    found = find_results(out_dir, subjects, config, failures)
    check_config(config, "group", stored_options(found), is_any_on_surface(found))
    check_models(found, config)
    nodes = [GroupNode()]
    if config.stats_model:
        model = StatsModel.read(config.stats_model)
        found = _selected_by(model, found)
        subjects = [label for label in subjects if model.selects({"sub": label}, (*_COMBINED, "task"))]
        nodes = list(model.nodes.groups) or ([] if model.nodes.refusals else nodes)
        failures += [
            UsageError(f"{model.path}: the group level cannot run {refusal}")
            for refusal in model.nodes.refusals
        ]
    if config.group.covariates or not all(node.is_plain_mean for node in nodes):
        annex.fetch(bids_dir, [table])
    for node in (_with_sessions(node, config.group) for node in nodes):
        with keep_going(failures):
            if not (cohorts := list(stored_cohorts(found, node, subjects, table))) and node.name:
                raise NothingSelectedError(
                    f"{config.stats_model}: no stored result reaches the node '{node.name}'"
                )
            for cohort in cohorts:
                with keep_going(failures):
                    design = partial(_design, cohort, node, table, config)
                    failures += _analyse(cohort, design, (out_dir / "group", output.uri), config, on_progress)
    return failures if config.execution.dry_run else failures + report_on(out_dir / "group", config.execution)


def _selected_by(model: StatsModel, found: Found) -> Found:
    selected = {}
    for stem, results in found.items():
        entities = parse_entities(Path(stem))
        selected[stem] = {
            label: result
            for label, result in results.items()
            if model.selects({"sub": label, **entities}, _COMBINED)
        }
    return selected


def run_effect_maps(
    files: EffectFiles, out_dir: Path, config: Config, on_progress: OnProgress = None
) -> Failures:
    """Returns the failures of single fits. Whatever stops them all is raised."""
    check_effect_config(config, any(map(is_surface_file, files.effects)))
    check_writable(out_dir)
    if files.participants and not config.group.covariates:
        warn(
            "unused_setting",
            f"{files.participants} has no use until you name its columns with --set group.covariates.",
        )
    cohort = file_cohort(
        files.effects, files.variances, _sessions(config.group), config.volume, files.participants
    )
    design = partial(_design, cohort, GroupNode(), files.participants, config)
    failures = _analyse(cohort, design, (out_dir, lambda path: path.absolute().as_uri()), config, on_progress)
    return failures + report_on(out_dir, config.execution, out_dir / "report.html", "Group", "group_*")


def check_effect_config(config: Config, on_surface: bool = False) -> None:
    """With no participant level, a model that cannot take one map is a slip."""
    check_config(config, "effects", on_surface=on_surface)
    if unfit := [chosen.name for chosen in choose_models(config) if not chosen.serves_groups]:
        raise UsageError(
            f"--model {listed(unfit)}: it needs time series or several maps, and a group has one"
        )


def _sessions(settings: GroupConfig) -> dict[str, Weights]:
    return {settings.sessions: parse_sessions(settings.sessions)} if settings.sessions else {}


def _with_sessions(node: GroupNode, settings: GroupConfig) -> GroupNode:
    if not settings.sessions:
        return node
    if node.sessions:
        raise UsageError(
            f"group.sessions: the node '{node.name}' has a contrast of sessions already; leave one out"
        )
    return replace(node, pooled=node.pooled | {"ses"}, sessions=_sessions(settings))


def _design(cohort: CohortInput, node: GroupNode, table: Path | None, config: Config) -> GroupDesign:
    labels = [subject.label for subject in cohort.subjects]
    if node.is_plain_mean:
        return covariate_design(cohort.name, table, labels, config.group)
    if config.group.covariates:
        warn(
            "unused_setting",
            f"group.covariates has no use in the node '{node.name}', which has its own design.",
        )
    assert config.stats_model and table  # noqa: PT018
    name = f"{config.stats_model}, node '{node.name}'"
    return node_design(name, node, (config.stats_model, table), labels, config.group)


def _analyse(
    cohort: CohortInput,
    make_design: Callable[[], GroupDesign],
    place: tuple[Path, Callable[[Path], str]],
    config: Config,
    on_progress: OnProgress,
) -> Failures:
    """`place` is the folder of the results, and how their sidecars name a source."""
    with collect_notices() as planned:
        design = make_design()
    if config.execution.dry_run:
        terms = listed((term.name or "mean" for term in design.terms), 50)
        print(f"{cohort.name}: {len(cohort.subjects)} subjects; contrasts {terms}")
        return []
    if not design.terms:
        return []
    cohort = replace(cohort, notices=[*cohort.notices, *planned])
    analysis = cohort_analysis(cohort, design, group_models(config), config, config.side_images)
    files = dict.fromkeys(analysis.sources, GroupFiles(cohort, design, config, *place))
    return resume_fit_write(analysis, files, config, on_progress)


def cohort_analysis(
    cohort: CohortInput,
    design: GroupDesign,
    models: Sequence[ChosenModel],
    config: Config,
    images: SideImages,
) -> Analysis:
    """For both group commands and for `fit_group`. Its keys are the design's terms."""
    if cohort.subjects[0].is_on_surface:
        require_mesh_models(models)
    source = Source(cohort.name, partial(_load, cohort, design, config, images))
    contrasts = [PlannedContrast(source, term) for term in design.terms]
    return Analysis(contrasts, [Step.fit(chosen, [each], [each]) for each in contrasts for chosen in models])


def _load(cohort: CohortInput, design: GroupDesign, config: Config, images: SideImages) -> Loaded:
    log.info("%s: reading %d subjects", cohort.name, len(cohort.subjects))
    with collect_notices() as notices:
        issue(*cohort.notices)
        level = gather_cohort(
            cohort.subjects, design, cohort.space, cohort.units, config.group, images, config.execution
        )

    def contrast_data(term: Term) -> ContrastData:
        # Only the sign of the plain mean says which condition is larger.
        is_plain_mean = not (term.name or cohort.compares_sessions)
        signs = sign_names(cohort.contrast.weights if is_plain_mean else {})
        data = group_contrast_data(cohort.name_of(term.name), level, term, config.group_null_maps, signs)
        return data.with_notices(*notices)

    return Loaded(level, level.anatomy, contrast_data)
