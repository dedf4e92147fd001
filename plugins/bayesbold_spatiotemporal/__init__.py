"""The models of Gössl, Auer and Fahrmeir (2000)."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_spatiotemporal.dynamic import Dynamic, Separable
from bayesbold_spatiotemporal.nonseparable import Nonseparable
from bayesbold_spatiotemporal.spatial import Spatial
from bayesbold_spatiotemporal.voxelwise import Voxelwise

__all__ = ["Dynamic", "Nonseparable", "Separable", "Spatial", "Voxelwise", "bayesbold_models"]


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [Voxelwise(), Spatial(), Dynamic(), Separable(), Nonseparable()]
