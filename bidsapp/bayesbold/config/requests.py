"""Whatever the user sets is used, or named. This is the one place that knows where each setting has a use."""

from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, Literal

from pydantic import BaseModel

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.config.sections import DEFAULT_MODEL
from bayesbold.errors import UsageError
from bayesbold.plugin import NeedsZMaps

Level = Literal["participant", "group", "maps", "effects"]
_SCHEDULING = ("execution.scheduler", "execution.workers", "execution.slurm")
_FIRST_LEVEL = ("design.*", "ignore", "derivatives", "surface_format", "per_run", "combine")
"""They shape the subjects' estimates, so at the group level they must agree with what is stored."""
_OF_DATASETS = (
    *_FIRST_LEVEL,
    *_SCHEDULING,
    *(
        "participant_label",
        "session_label",
        "task",
        "bids_filter_file",
        "stats_model",
        "contrasts",
        "joint",
        "space",
    ),
    *("execution.mem_mb", "execution.skip_*"),
)
_RULING_OUT = ("decision.relevant_effect", "decision.lesion_margin_mm")
_NO_USE: Mapping[Level, Sequence[str]] = {
    "participant": ("group.*", "volume"),
    "group": (
        *_FIRST_LEVEL,
        *_SCHEDULING,
        "bids_filter_file",
        "joint",
        "volume",
        "execution.mem_mb",
        "execution.skip_*",
    ),
    "maps": (*_OF_DATASETS, "group.*", "execution.work_dir", *_RULING_OUT),
    "effects": (*_OF_DATASETS, *_RULING_OUT),
}
_WHERE = {
    "participant": "at the participant level",
    "group": "at the group level",
    "maps": "for Z maps",
    "effects": "for effect maps",
}


def stated(settings: BaseModel, prefix: str = "") -> dict[str, Any]:
    """The keys that the user has set to something else than their default, with their values as JSON."""
    found: dict[str, Any] = {}
    for name, value in settings.model_dump(mode="json", exclude_defaults=True).items():
        section = getattr(settings, name)
        found |= stated(section, f"{name}.") if isinstance(section, BaseModel) else {prefix + name: value}
    return found


def unused(
    config: Config,
    level: Level,
    models: Mapping[str, ChosenModel],
    rules: set[str],
    stored: Sequence[Mapping[str, Any]] = (),
    on_surface: bool = False,
) -> list[str]:
    """A warning for each setting that nothing acts on. One that contradicts the `stored` options is refused."""
    given, warnings = stated(config), []
    if level in ("maps", "effects") and (config.execution.dry_run or config.execution.reports_only):
        raise UsageError(
            f"execution.dry_run and execution.reports_only do not work {_WHERE[level]}; leave them out"
        )
    of_surfaces = [] if on_surface else [(key, "on a volume") for key in ("mesh", "surface_format")]
    idle = dict([*of_surfaces, *_idle(config, level, models, rules)])
    for key, reason in idle.items():
        for name in (each for each in given if fnmatchcase(each, key)):
            then = [_look_up(options, name, given[name]) for options in stored]
            if (others := [each for each in then if each != given[name]]) and _is_first_level(name):
                raise UsageError(
                    f"{name} is {given[name]!r}, but the subjects were analysed with {others[0]!r}; the group level "
                    "cannot change that, so run the participant level again with it"
                )
            if others or not then or name.startswith("execution."):
                warnings.append(f"{name} has no use {reason}, and is ignored.")
    warnings += [
        f"models.{name} has no use, since {name} is not fitted."
        for name in config.models
        if name not in models
    ]
    return list(dict.fromkeys(warnings))


def _idle(
    config: Config, level: Level, models: Mapping[str, ChosenModel], rules: set[str]
) -> Iterator[tuple[str, str]]:
    """Patterns of keys, each with the reason why they have no use."""
    yield from ((key, _WHERE[level]) for key in _NO_USE[level])
    chosen = models.values()
    takes_maps = any(isinstance(each.needs, NeedsZMaps) for each in chosen)
    conditions = {
        "with these models": {
            "prior_map": not any(each.takes_prior_map for each in chosen),
            "allow_smoothed": not takes_maps,
            "decision.probability": level in ("participant", "maps")
            and (set(models), rules) == ({DEFAULT_MODEL}, {"cluster"})
            and not config.decision.threshold,
            "joint": level == "participant" and not any(each.joins_maps for each in chosen),
        },
        "with this decision": {
            "decision.*loss*": "loss" not in rules,
            "decision.fdr_floor": "fdr" not in rules,
            "decision.probability": rules
            <= {"fdr", "loss", *(() if config.decision.threshold else ["calibrated"])},
        },
        "without a lesion mask": {"decision.lesion_margin_mm": config.lesion_mask is None},
        "beside sampler.draws": {"sampler.max_draws": config.sampler.draws is not None},
        "without --scheduler slurm": dict.fromkeys(
            _SCHEDULING[1:], level == "participant" and config.execution.scheduler != "slurm"
        ),
        "beside a Stats Model": dict.fromkeys(
            ("design.condition_column", "design.modulators", "design.confounds"),
            level == "participant" and config.stats_model is not None,
        ),
    }
    yield from (
        (key, reason) for reason, keys in conditions.items() for key, is_idle in keys.items() if is_idle
    )


def _is_first_level(key: str) -> bool:
    """Derivatives may have moved, so another path there is no contradiction."""
    return key != "derivatives" and any(fnmatchcase(key, pattern) for pattern in _FIRST_LEVEL)


def _look_up(options: Mapping[str, Any], key: str, otherwise: Any) -> Any:
    section, _, name = key.rpartition(".")
    found = options.get(section, {}) if section else options
    return found.get(name, otherwise if section else None)
