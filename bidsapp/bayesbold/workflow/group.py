"""The second level, on our own subjects' results or on maps of other software."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.dataset import annex
from bayesbold.dataset.model_nodes import GroupNode
from bayesbold.dataset.runs import parse_entities
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.derivatives.cohorts import CohortInput, file_cohort, stored_cohorts
from bayesbold.derivatives.description import Output, check_writable
from bayesbold.derivatives.group import check_models, find_results, stored_options
from bayesbold.derivatives.group_files import GroupFiles
from bayesbold.design.contrast_data import PERCENT, from_cohort
from bayesbold.design.contrasts import Weights, parse_sessions
from bayesbold.design.group_design import GroupDesign, Term, covariate_design, node_design
from bayesbold.design.second_level import OWN_UNITS, SecondLevel, gather_cohort
from bayesbold.errors import Failures, NothingSelectedError, UsageError, keep_going
from bayesbold.inference.group import fits_one_map, group_models
from bayesbold.notices import collect_warnings, warn
from bayesbold.sampler.runner import OnProgress
from bayesbold.text import listed
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.loop import Loaded, ModelFit, PlannedContrast, Source, report_on, resume_fit_write

log = logging.getLogger("bayesbold")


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
    output, table = Output(out_dir, {"raw": bids_dir}), bids_dir / "participants.tsv"
    output.check()
    failures: Failures = []
    found = find_results(out_dir, subjects, config, failures)
    check_config(config, "group", stored_options(found))
    check_models(found, config)
    nodes = [GroupNode()]
    if config.stats_model:
        model, combined = StatsModel.read(config.stats_model), ("run", "ses", "acq", "ce", "rec", "dir")
        found = {
            stem: {
                label: each
                for label, each in results.items()
                if model.selects({"sub": label, **parse_entities(Path(stem))}, combined)
            }
            for stem, results in found.items()
        }
        subjects = [label for label in subjects if model.selects({"sub": label}, (*combined, "task"))]
        nodes = list(model.nodes.groups) or ([] if model.nodes.refusals else nodes)
        failures += [
            UsageError(f"{model.path}: the group level cannot run {each}") for each in model.nodes.refusals
        ]
    if config.group.covariates or not all(node.is_plain_mean for node in nodes):
        annex.fetch(bids_dir, [table])
    for node in (_with_sessions(each, config) for each in nodes):
        with keep_going(failures):
            if not (cohorts := list(stored_cohorts(found, node, subjects, table))) and node.name:
                raise NothingSelectedError(
                    f"{config.stats_model}: no stored result reaches the node '{node.name}'"
                )
            for cohort in cohorts:
                with keep_going(failures):
                    design = partial(_design, cohort, node, table, config)
                    failures += _analyse(cohort, design, (out_dir / "group", output.uri), config, on_progress)
    return failures if config.execution.dry_run else failures + report_on(out_dir / "group", config)


def run_effect_maps(
    files: EffectFiles, out_dir: Path, config: Config, on_progress: OnProgress = None
) -> Failures:
    """Returns the failures of single fits. Whatever stops them all is raised."""
    check_effect_config(config)
    check_writable(out_dir)
    if files.participants and not config.group.covariates:
        log.warning(
            "%s has no use until you name its columns with --set group.covariates.", files.participants
        )
    cohort = file_cohort(files.effects, files.variances, _sessions(config), config.volume)
    design = partial(_design, cohort, GroupNode(), files.participants, config)
    failures = _analyse(cohort, design, (out_dir, lambda path: path.absolute().as_uri()), config, on_progress)
    return failures + report_on(out_dir, config, out_dir / "report.html", "Group", "group_*")


def check_effect_config(config: Config) -> None:
    """With no participant level, a model that cannot take one map is a slip."""
    check_config(config, "effects")
    if unfit := [each.name for each in choose_models(config) if not fits_one_map(each)]:
        raise UsageError(
            f"--model {listed(unfit)}: it needs time series or several maps, and a group has one"
        )


def _sessions(config: Config) -> dict[str, Weights]:
    return {config.group.sessions: parse_sessions(config.group.sessions)} if config.group.sessions else {}


def _with_sessions(node: GroupNode, config: Config) -> GroupNode:
    if not config.group.sessions:
        return node
    if node.sessions:
        raise UsageError(
            f"group.sessions: the node '{node.name}' has a contrast of sessions already; leave one out"
        )
    return replace(node, pooled=node.pooled | {"ses"}, sessions=_sessions(config))


def _design(cohort: CohortInput, node: GroupNode, table: Path | None, config: Config) -> GroupDesign:
    labels = [each.label for each in cohort.subjects]
    if node.is_plain_mean:
        return covariate_design(cohort.name, table, labels, config.group)
    if config.group.covariates:
        warn(f"group.covariates has no use in the node '{node.name}', which has its own design.")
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
    with collect_warnings() as planned:
        design = make_design()
    if config.execution.dry_run:
        terms = listed((term.name or "mean" for term in design.terms), 50)
        print(f"{cohort.name}: {len(cohort.subjects)} subjects; contrasts {terms}")
        return []
    files, units = (
        GroupFiles(cohort, design, config, *place),
        PERCENT if cohort.subjects[0].underlay else OWN_UNITS,
    )

    @cache
    def gathered() -> tuple[SecondLevel, list[str]]:
        log.info("%s: reading %d subjects", cohort.name, len(cohort.subjects))
        with collect_warnings() as warnings:
            warn(*cohort.warnings, *planned)
            return gather_cohort(cohort.subjects, design, cohort.space, units, config), warnings

    def load() -> Loaded:
        level, warnings = gathered()
        return Loaded(
            level.anatomy,
            warnings,
            lambda key: from_cohort(key[0], level, key[1], config),
            lambda: files.contents(level),
        )

    def scale(term: Term) -> float:
        return float(design.mean_square(term) ** 0.5 / gathered()[0].cohort.unit)

    source, contrasts, fits = Source(cohort.name, [files.mask], load), [], []
    for term in design.terms:
        own = files.term(term)
        contrasts.append(contrast := PlannedContrast(source, (own.provenance.contrast.name, term), own))
        fits += [
            ModelFit(chosen, [contrast], [contrast]) for chosen in group_models(config, partial(scale, term))
        ]
    return resume_fit_write(contrasts, fits, config, on_progress) if contrasts else []
