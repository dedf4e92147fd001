"""The models of Liu's thesis (2016), for unsmoothed Z maps."""

from typing import Any

from bayesbold.plugin import Model, hookimpl
from bayesbold_presurgical.bn import BrewerNolan
from bayesbold_presurgical.cwas import Cwas
from bayesbold_presurgical.mcar import Mcar
from bayesbold_presurgical.mixed import Mixed
from bayesbold_presurgical.rh import ReichHodges
from bayesbold_presurgical.samcar1 import Samcar1
from bayesbold_presurgical.samcar2 import Samcar2
from bayesbold_presurgical.samcar3 import Samcar3
from bayesbold_presurgical.svc import Svc


@hookimpl
def bayesbold_models() -> list[Model[Any, Any]]:
    """The plugin's hook."""
    return [Cwas(), BrewerNolan(), ReichHodges(), Mcar(), Samcar1(), Samcar2(), Samcar3(), Mixed(), Svc()]
