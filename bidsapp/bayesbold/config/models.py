"""Joins the configuration to the installed models."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from bayesbold.config.loading import validated
from bayesbold.config.schema import Config
from bayesbold.config.sections import DEFAULT_MODEL, GROUP_MODEL, SMOOTHING_MODEL
from bayesbold.errors import UsageError
from bayesbold.plugin import Needs, NeedsCohort, NeedsEstimate, NeedsSeries, NeedsZMaps, Options
from bayesbold.plugin.registry import AnyModel, installed
from bayesbold.text import listed

GROUP = "group"


@dataclass(frozen=True)
class ChosenModel:
    """An installed model with the user's options for it."""

    model: AnyModel
    options: Options
    group_name: str | None = None
    """What its results are called at the second level."""

    @property
    def name(self) -> str:
        return self.group_name or self.model.name

    @property
    def is_of_group(self) -> bool:
        return self.group_name is not None

    @property
    def averages_subjects_first(self) -> bool:
        """Whether it is fitted to a group's random-effects estimate, and never sees the subjects."""
        return self.is_of_group and not isinstance(self.needs, NeedsCohort)

    @property
    def summary(self) -> str:
        if self.averages_subjects_first:
            return f"Random effects across subjects, with the model {self.model.name} on the group effect"
        return self.model.summary

    @property
    def needs(self) -> Needs:
        return self.model.needs(self.options)

    @property
    def takes_prior_map(self) -> bool:
        return isinstance(needs := self.needs, NeedsEstimate | NeedsSeries) and needs.prior_map

    @property
    def takes_mesh(self) -> bool:
        return "mesh" in self.model.domains and isinstance(self.needs, NeedsEstimate | NeedsCohort)

    @property
    def takes_plain_fit(self) -> bool:
        """A model whose effect changes over time fits the series as they were measured."""
        return isinstance(needs := self.needs, NeedsSeries) and not needs.constant_effect

    @property
    def joins_maps(self) -> bool:
        return isinstance(needs := self.needs, NeedsZMaps) and needs.most != 1

    @property
    def serves_groups(self) -> bool:
        """Whether the model can take a cohort; or its coefficient, which is one map with no time series."""
        return not (isinstance(self.needs, NeedsSeries) or self.joins_maps)

    @property
    def merges_maps(self) -> bool:
        """Whether several maps yield one effect."""
        return isinstance(needs := self.needs, NeedsZMaps) and (needs.one_target or needs.two_resolutions)


def choose_model(name: str, config: Config) -> ChosenModel:
    """Raises `UsageError` for an unknown name or a bad option."""
    model = installed().get(name)
    return ChosenModel(model, validated(model.options, config.models.get(name, {}), "", f"models.{name}."))


def choose_models(config: Config) -> list[ChosenModel]:
    """The models to fit. The options of the others are checked too: a slip there is still a slip."""
    for name in config.models:
        choose_model(name, config)
    return [choose_model(name, config) for name in config.model_names]


def group_fields(config: Config) -> list[ChosenModel]:
    """The chosen models that can serve at the second level, or else the default."""
    usable = [chosen for chosen in choose_models(config) if chosen.serves_groups]
    if usable and "model" in config.model_fields_set:
        return usable
    # The group's own model has no linear smoother, which `calibrated` needs.
    return [choose_model(SMOOTHING_MODEL if config.decision.rule == "calibrated" else GROUP_MODEL, config)]


def group_models(config: Config) -> list[ChosenModel]:
    """`group_fields` under the names of their results. The first is `group`."""
    return [
        replace(chosen, group_name=GROUP + chosen.name.capitalize() if number else GROUP)
        for number, chosen in enumerate(group_fields(config))
    ]


def require_mesh_models(models: Iterable[ChosenModel]) -> None:
    """Refuse, by name, the models that cannot be fitted on a surface."""
    if refused := [chosen for chosen in models if not chosen.takes_mesh]:
        able = [
            name
            for name, model in installed().models.items()
            if "mesh" in model.domains
            and (refused[0].is_of_group or model.needs(model.options()) != NeedsCohort())
        ]
        names = listed(chosen.model.name for chosen in refused)
        raise UsageError(
            f"--model {names}: it needs a grid of voxels, and the data lie on a surface; use {listed(able)}"
        )


def leading_model(is_group: bool = False) -> ChosenModel:
    """The model that a level fits by default, with its default options."""
    return group_models(Config())[0] if is_group else choose_model(DEFAULT_MODEL, Config())


def json_schema() -> dict[str, Any]:
    """The schema of a config file, with the options of every installed model."""
    schema = Config.model_json_schema()
    schema["properties"]["$schema"] = {"type": "string"}
    schema["properties"]["models"]["properties"] = {
        name: model.options.model_json_schema() for name, model in sorted(installed().models.items())
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
