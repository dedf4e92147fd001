"""What a plugin imports, beside `bayesbold.sampler`."""

from bayesbold.errors import DataError
from bayesbold.plugin.hooks import hookimpl
from bayesbold.plugin.inputs import Cohort, Estimate, RunSeries, Series, ZMaps
from bayesbold.plugin.model import Model, Needs, NeedsCohort, NeedsEstimate, NeedsSeries, NeedsZMaps, Options
from bayesbold.plugin.outputs import Fit, Map, Table
from bayesbold.plugin.series import Regression, SplitDesign, regress, split_design, whiten
from bayesbold.robust import robust_sd

__all__ = [
    "Cohort",
    "DataError",
    "Estimate",
    "Fit",
    "Map",
    "Model",
    "Needs",
    "NeedsCohort",
    "NeedsEstimate",
    "NeedsSeries",
    "NeedsZMaps",
    "Options",
    "Regression",
    "RunSeries",
    "Series",
    "SplitDesign",
    "Table",
    "ZMaps",
    "hookimpl",
    "regress",
    "robust_sd",
    "split_design",
    "whiten",
]
