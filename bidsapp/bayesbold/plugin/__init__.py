"""What a plugin imports, beside `bayesbold.sampler`."""

from bayesbold.errors import DataError
from bayesbold.plugin.hooks import hookimpl
from bayesbold.plugin.inputs import Cohort, Estimate, RunSeries, Series, ZMaps
from bayesbold.plugin.model import Model, Needs, NeedsCohort, NeedsEstimate, NeedsSeries, NeedsZMaps, Options
from bayesbold.plugin.outputs import Fit, Map, Table
from bayesbold.plugin.series import Regression, SplitDesign, regress, split_design, whiten
from bayesbold.plugin.subject_noise import CohortFit, SubjectNoise, coefficient_covariances, pooled_variances
from bayesbold.robust import robust_sd

__all__ = [
    "Cohort",
    "CohortFit",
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
    "SubjectNoise",
    "Table",
    "ZMaps",
    "coefficient_covariances",
    "hookimpl",
    "pooled_variances",
    "regress",
    "robust_sd",
    "split_design",
    "whiten",
]
