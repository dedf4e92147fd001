"""The model of a group that sees its subjects."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_cohort.model import Multiscale

__all__ = ["Multiscale", "bayesbold_models"]


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [Multiscale()]
