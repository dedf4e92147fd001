"""The spatial variable selection of Lee, Hsieh and Wen (2017)."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_selection.model import SpikeSlab
from bayesbold_selection.sparse import Sparse

__all__ = ["Sparse", "SpikeSlab", "bayesbold_models"]


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [Sparse(), SpikeSlab()]
