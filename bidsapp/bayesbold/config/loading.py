"""From a file, `--set` and flags to a validated Config. Later sources win."""

import difflib
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from bayesbold.config.schema import Config
from bayesbold.errors import DataError, UsageError
from bayesbold.text import read_text, without_duplicates

Settings = TypeVar("Settings", bound=BaseModel)
_PATH_KEYS = ("bids_filter_file", "derivatives", "stats_model", "mask", "lesion_mask", "atlas", "prior_map")


class _TextLoader(yaml.BaseLoader):
    """Leaves scalars as text for pydantic to type. YAML's own rules read the label 010 as 8, and `no` as false."""

    def construct_scalar(self, node: Any) -> Any:
        is_null = node.style is None and node.value in ("", "~", "null", "Null", "NULL")
        return None if is_null else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        return without_duplicates(self.construct_pairs(node, deep))


def load_config(
    file: Path | None = None, assignments: Sequence[str] = (), flags: Mapping[str, Any] | None = None
) -> Config:
    """`flags` maps dotted keys to values."""
    settings = _read_file(file) if file else {}
    for assignment in assignments:
        _assign(settings, *_parse_assignment(assignment))
    for key, value in (flags or {}).items():
        _assign(settings, key, value)
    return validated(Config, settings, f"{file}: " if file else "")


def validated(
    schema: type[Settings], settings: Mapping[str, Any], context: str, prefix: str = ""
) -> Settings:
    """Raises `UsageError` that names each bad key, after `context` and with `prefix` before the key."""
    try:
        return schema.model_validate(settings)
    except ValidationError as error:
        problems = [_describe(schema, problem, prefix) for problem in error.errors()]
        raise UsageError(context + "; ".join(problems)) from None


def _describe(schema: type[BaseModel], problem: Mapping[str, Any], prefix: str) -> str:
    key = (prefix + ".".join(str(part) for part in problem["loc"])).rstrip(".")
    if problem["type"] != "extra_forbidden":
        return f"{key}: {problem['msg']} (got {problem['input']!r})"
    close = difflib.get_close_matches(key, [prefix + known for known in _keys(schema)], n=1, cutoff=0.5)
    return f"unknown config key '{key}'" + (f" (did you mean '{close[0]}'?)" if close else "")


def _keys(schema: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in schema.model_fields.items():
        nested = _keys(type(field.default)) if isinstance(field.default, BaseModel) else []
        keys += [name, *(f"{name}.{key}" for key in nested)]
    return keys


def _read_file(path: Path) -> dict[str, Any]:
    try:
        settings = _parse(read_text(path), path.suffix.lower())
    except DataError as error:
        raise UsageError(str(error)) from None
    except (ValueError, TypeError, yaml.YAMLError) as error:
        raise UsageError(f"{path}: {error}") from None
    if not isinstance(settings, dict):
        raise UsageError(f"{path}: a config file must hold keys and values")
    settings.pop("$schema", None)
    for key in _PATH_KEYS:
        if isinstance(settings.get(key), str) and settings[key] != "gm":
            settings[key] = path.parent / Path(settings[key]).expanduser()
    return settings


def _parse(text: str, suffix: str) -> Any:
    if suffix == ".json":
        return json.loads(text, object_pairs_hook=without_duplicates)
    if suffix == ".toml":
        return _with_nulls(tomllib.loads(text))
    if suffix in (".yaml", ".yml"):
        return yaml.load(text, _TextLoader) or {}
    raise ValueError("a config file's name must end in .json, .yaml, .yml or .toml")


def _with_nulls(value: Any) -> Any:
    """TOML has no null, so there it is written as "null"."""
    if isinstance(value, dict):
        return {key: _with_nulls(each) for key, each in value.items()}
    return None if value == "null" else value


def _parse_assignment(assignment: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not key:
        raise UsageError(f"--set takes KEY=VALUE, not '{assignment}'")
    if not re.match(r"[\[{\"']|null$", text):
        return key, text
    try:
        return key, yaml.load(text, _TextLoader)
    except (ValueError, yaml.YAMLError) as error:
        raise UsageError(f"--set {assignment}: {error}") from None


def _assign(settings: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        settings = settings.setdefault(section, {})
        if not isinstance(settings, dict):
            raise UsageError(f"cannot set '{key}': '{section}' is not a section")
    settings[last] = value
