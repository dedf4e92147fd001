"""Everything that can be found wrong with a configuration before any data are read."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bayesbold.config.models import ChosenModel, choose_models, group_models, require_mesh_models
from bayesbold.config.requests import Level, unused
from bayesbold.config.schema import Config
from bayesbold.dataset.surfaces.names import is_surface_space
from bayesbold.decisions.rules import rule_of
from bayesbold.design.contrasts import parse_rows
from bayesbold.errors import UsageError
from bayesbold.notices import warn
from bayesbold.plugin import NeedsCohort
from bayesbold.plugin.registry import installed
from bayesbold.text import require_file


def check_config(
    config: Config,
    level: Level = "participant",
    stored: Sequence[Mapping[str, Any]] = (),
    on_surface: bool = False,
) -> list[ChosenModel]:
    """The models to fit, once everything is found in order. `stored` holds the options of a group's subjects."""
    models = group_models(config) if level in ("group", "effects") else choose_models(config)
    if level in ("participant", "maps") and (
        of_groups := [each for each in models if each.needs == NeedsCohort()]
    ):
        raise UsageError(
            f"--model {of_groups[0].name}: it needs the maps of a group; use it at the group level"
        )
    rules = {rule_of(chosen, config.decision) for chosen in models}
    if config.per_run and config.combine:
        raise UsageError("--per-run keeps runs apart, and --combine joins them; use one or the other")
    for expression in config.contrasts.values():
        parse_rows(expression)
    if level == "participant" and is_surface_space(config.space) and not on_surface:
        if not config.derivatives:
            raise UsageError(
                f"--space {config.space}: runs on a surface come from fMRIPrep; give --derivatives"
            )
        on_surface = True
    # The group level may have cohorts of both kinds, and checks each.
    if on_surface and level != "group":
        require_mesh_models(models)
    for path in (
        config.mask,
        config.lesion_mask,
        config.atlas,
        config.prior_map,
        config.stats_model,
        *config.mesh,
    ):
        if isinstance(path, Path):
            require_file(path)
    by_name = {chosen.model.name: chosen for chosen in models}
    for sentence in unused(config, level, by_name, rules, stored, on_surface):
        warn("unused_setting", sentence)
    for sentence in installed().failures:
        warn("broken_plugin", sentence)
    return models
