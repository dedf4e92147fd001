"""The stochastic geometry model of Hartvig (2001)."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_geometry.model import PointProcess

__all__ = ["PointProcess", "bayesbold_models"]


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [PointProcess()]
