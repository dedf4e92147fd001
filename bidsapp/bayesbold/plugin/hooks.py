"""The hook that a plugin implements. Its module is named in the entry point group `bayesbold`."""

from collections.abc import Sequence
from typing import Any

import pluggy

from bayesbold.plugin.model import Model

PROJECT = "bayesbold"
hookimpl = pluggy.HookimplMarker(PROJECT)


@pluggy.HookspecMarker(PROJECT)
def bayesbold_models() -> Sequence[Model[Any, Any]]:
    """Return an instance of each model that the plugin offers."""
    raise NotImplementedError
