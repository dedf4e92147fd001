"""What a program can rely on, read from the installed code. A release stores it, and later code must cover it."""

import dataclasses
import importlib
import inspect
import json

from pydantic import BaseModel

from bayesbold.cli.flags import bids_parser, dicom_parser, group_parser, map_parser
from bayesbold.config.schema import Config
from bayesbold.plugin.registry import installed

PUBLIC_MODULES = ("bayesbold", "bayesbold.plugin", "bayesbold.sampler")


def flags(parser):
    return {
        flag: {"sets": action.dest, "takes": action.nargs, "choices": sorted(action.choices or ())}
        for action in parser._actions
        for flag in action.option_strings
    }


def config_defaults(section=Config, prefix=""):
    found = {}
    for name, field in section.model_fields.items():
        if isinstance(field.default, BaseModel):
            found |= config_defaults(type(field.default), f"{prefix}{name}.")
        else:
            found[prefix + name] = json.loads(json.dumps(field.default))
    return found


def parameters(function):
    function = getattr(function, "py_func", function)
    return [
        {"name": each.name, "kind": each.kind.name, "optional": each.default is not each.empty}
        for each in inspect.signature(function).parameters.values()
    ]


def python_names():
    """Each public name and member, with its parameters if it can be called."""
    found = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_ours = getattr(value, "__module__", "").startswith("bayesbold")
            is_plain_class = inspect.isclass(value) and issubclass(value, BaseModel | Exception)
            found[path] = parameters(value) if is_ours and callable(value) and not is_plain_class else None
            if not (is_ours and inspect.isclass(value)) or is_plain_class:
                continue
            fields = (
                [each.name for each in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            )
            ancestors = [base for base in value.__mro__[::-1] if base.__module__.startswith("bayesbold")]
            members = {key: member for base in ancestors for key, member in vars(base).items()}
            for member in (key for key in [*members, *fields] if not key.startswith("_")):
                method = members.get(member)
                found[f"{path}.{member}"] = parameters(method) if inspect.isfunction(method) else None
    return found


def interface():
    defaults = config_defaults()
    for name, model in installed().models.items():
        defaults |= config_defaults(model.options, f"models.{name}.")
    parsers = (bids_parser(), map_parser(), group_parser(), dicom_parser())
    return {
        "flags": {parser.prog: flags(parser) for parser in parsers},
        "models": sorted(installed().models),
        "defaults": defaults,
        "python": python_names(),
    }
