"""The group level: one fit for the mean effect of each contrast, and one for each covariate's slope."""

from collections.abc import Sequence
from pathlib import Path

from bayesbold.config.schema import Config
from bayesbold.dataset.stats_model import StatsModel
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.group import GroupFiles, check_models, find_results, stored_options, subject_maps
from bayesbold.derivatives.reading import Result
from bayesbold.design.contrast_data import from_cohort
from bayesbold.design.second_level import gather_cohort, group_design
from bayesbold.errors import Failures, keep_going
from bayesbold.inference.group import group_model
from bayesbold.notices import collect_warnings, warn
from bayesbold.sampler.runner import OnProgress
from bayesbold.text import listed
from bayesbold.workflow.checks import check_config
from bayesbold.workflow.loop import Loaded, ModelFit, PlannedContrast, Source, report_on, resume_fit_write


def run_group(
    bids_dir: Path, out_dir: Path, subjects: Sequence[str], config: Config, on_progress: OnProgress
) -> Failures:
    """Returns the failures of single contrasts. Whatever stops them all is raised."""
    output = Output(out_dir, {"raw": bids_dir})
    output.check()
    failures: Failures = []
    found = find_results(out_dir, subjects, config, failures)
    check_config(config, "group", stored_options(found))
    check_models(found, config)
    if config.stats_model:
        StatsModel.read(config.stats_model).check_group_level()
    for stem, results in found.items():
        with keep_going(failures):
            fits = _plan(stem, results, subjects, output, config)
            if config.execution.dry_run:
                columns = [covariate or "mean" for _, covariate in (fit.inputs[0].key for fit in fits)]
                print(f"{stem}: {len(results)} subjects; columns {listed(columns, 50)}")
            else:
                failures += resume_fit_write([fit.inputs[0] for fit in fits], fits, config, on_progress)
    return failures if config.execution.dry_run else failures + report_on(out_dir / "group", config)


def _plan(
    stem: str, results: dict[str, Result], selected: Sequence[str], output: Output, config: Config
) -> list[ModelFit]:
    with collect_warnings() as planned:
        subjects = subject_maps(stem, results, selected)
        columns = group_design(stem, output.sources["raw"], list(results), config)
    files = GroupFiles(stem, subjects, columns, config, output)

    def load() -> Loaded:
        with collect_warnings() as warnings:
            warn(*planned)
            level = gather_cohort(subjects, columns, files.space, config)
        return Loaded(
            level.anatomy,
            warnings,
            lambda key: from_cohort(key[0], level, key[1], config),
            lambda: files.contents(level),
        )

    source, fits = Source(stem, [files.mask], load), []
    for covariate, values in columns.items():
        chosen = group_model(config, float(values @ values) / len(values))
        term = files.term(covariate, results[subjects[0].label], chosen)
        contrast = PlannedContrast(source, (term.provenance.contrast.name, covariate), term)
        fits.append(ModelFit(chosen, [contrast], [contrast]))
    return fits
