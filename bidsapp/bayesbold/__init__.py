"""Bayesian analysis of task fMRI with spatial priors."""

from typing import TYPE_CHECKING, Any

from bayesbold.errors import BayesBoldError

if TYPE_CHECKING:
    from bayesbold.api import MapResult, fit_group, fit_maps, fit_runs

__version__ = "0.4.0"
__all__ = ["BayesBoldError", "MapResult", "__version__", "fit_group", "fit_maps", "fit_runs"]


def __getattr__(name: str) -> Any:
    """The API is imported on first use, so that `--help` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module 'bayesbold' has no attribute '{name}'")
    from bayesbold import api

    return getattr(api, name)
