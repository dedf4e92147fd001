"""The edge-preserving priors of Brezger, Fahrmeir and Hennerfeind (2005)."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_adaptive.models import Adaptive, Geman, Laplace


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [Adaptive(), Laplace(), Geman()]
