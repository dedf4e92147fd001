"""Joins the configuration to the installed models."""

from dataclasses import dataclass
from typing import Any

from bayesbold.config.loading import validated
from bayesbold.config.schema import Config
from bayesbold.plugin import Needs, Options
from bayesbold.plugin.registry import AnyModel, installed


@dataclass(frozen=True)
class ChosenModel:
    model: AnyModel
    options: Options

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def needs(self) -> Needs:
        return self.model.needs(self.options)


def choose_model(name: str, config: Config) -> ChosenModel:
    model = installed().get(name)
    return ChosenModel(model, validated(model.options, config.models.get(name, {}), "", f"models.{name}."))


def choose_models(config: Config) -> list[ChosenModel]:
    """The models to fit. The options of the others are checked too: a slip there is still a slip."""
    for name in config.models:
        choose_model(name, config)
    return [choose_model(name, config) for name in dict.fromkeys(config.model)]


def json_schema() -> dict[str, Any]:
    """The schema of a config file, with the options of every installed model."""
    schema = Config.model_json_schema()
    schema["properties"]["$schema"] = {"type": "string"}
    schema["properties"]["models"]["properties"] = {
        name: model.options.model_json_schema() for name, model in sorted(installed().models.items())
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
