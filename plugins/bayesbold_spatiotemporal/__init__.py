"""The models of Gössl, Auer and Fahrmeir (2000)."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_spatiotemporal.spatial import Spatial
from bayesbold_spatiotemporal.voxelwise import Voxelwise


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    return [Voxelwise(), Spatial()]
