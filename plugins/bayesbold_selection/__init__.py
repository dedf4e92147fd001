"""The spatial variable selection of Lee, Hsieh and Wen (2017)."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_selection.model import SpikeSlab

__all__ = ["SpikeSlab", "bayesbold_models"]


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [SpikeSlab()]
