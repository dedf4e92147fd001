"""Finds the installed models. A broken plugin is named, and leaves the others working."""

import functools
import re
from collections.abc import Iterable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from bayesbold.errors import UsageError
from bayesbold.plugin import hooks
from bayesbold.plugin.model import Model, Options

AnyModel = Model[Any, Any]
_RESERVED_NAMES = ("glm", "refined", "group", "lesion", "brain", "confounds")


class Registry:
    """The models of some entry points, and a sentence for each plugin that failed to load."""

    def __init__(self, entries: Iterable[EntryPoint]) -> None:
        self.models: dict[str, AnyModel] = {}
        self.failures: list[str] = []
        # Bundled plugins load first, so that no other can take one of their names.
        for entry in sorted(entries, key=lambda e: (not e.dist or e.dist.name != hooks.PROJECT, e.name)):
            try:
                self._add(entry)
            except Exception as error:  # a plugin is foreign code, and may raise anything
                self.failures.append(f"plugin '{entry.name}' failed to load: {type(error).__name__}: {error}")

    def get(self, name: str) -> AnyModel:
        """Raises `UsageError` that lists the known models."""
        if name not in self.models:
            known = f"unknown model '{name}'; the models are {', '.join(self.models)}"
            raise UsageError("; ".join([known, *self.failures]))
        return self.models[name]

    def _add(self, entry: EntryPoint) -> None:
        manager = pluggy.PluginManager(hooks.PROJECT)
        manager.add_hookspecs(hooks)
        manager.register(entry.load(), entry.name)
        manager.check_pending()
        offered = [model for models in manager.hook.bayesbold_models() for model in models]
        if not offered:
            raise ValueError("its hook bayesbold_models is missing, or returns no model")
        for model in offered:
            self._check(model)
        self.models.update({model.name: model for model in offered})

    def _check(self, model: object) -> None:
        if not isinstance(model, Model) or not issubclass(model.options, Options):
            raise TypeError(f"bayesbold_models returned {model!r}, which is not a Model with Options")
        if not re.fullmatch("[a-z][a-z0-9]*", model.name):
            raise ValueError(f"the model name '{model.name}' is not lower-case letters and digits")
        if model.name in self.models or model.name in _RESERVED_NAMES:
            raise ValueError(f"the model name '{model.name}' is taken")
        if not (model.summary and model.citation):
            raise ValueError(f"the model '{model.name}' has no summary or no citation")


@functools.cache
def installed() -> Registry:
    """Of this Python environment."""
    return Registry(entry_points(group=hooks.PROJECT))
