"""The commands' analyses from Python, on images and tables in memory."""

from bayesbold.api.group import fit_group
from bayesbold.api.maps import fit_maps
from bayesbold.api.results import MapResult
from bayesbold.api.runs import fit_runs

__all__ = ["MapResult", "fit_group", "fit_maps", "fit_runs"]
