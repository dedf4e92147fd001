"""One contrast's classical estimate with its null maps. Runs, a Z map and a cohort all come to this."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.design.signs import AGAINST_BASELINE, SignNames, sign_names
from bayesbold.first_level.fixed_effects import RunContrast
from bayesbold.first_level.runs import FittedRun
from bayesbold.notices import Notice
from bayesbold.plugin import Estimate, Map
from bayesbold.preprocess.anatomy import AnyAnatomy

PERCENT = "percent signal change"
Z_UNITS = "Z units"


@dataclass(frozen=True)
class NullMaps:
    """What the estimate would look like in noise alone."""

    draw: Callable[[], Float32s]
    """(voxels, maps), in the estimate's units. Every call gives the same array."""
    source: str
    """Completes "null maps from …"."""
    is_approximate: bool = False
    overlaps: Floats | None = None
    """For maps from surrogate designs, each one's correlation with the real design."""
    residuals: Callable[[], Iterable[Float32s]] | None = None
    """Further maps of noise, in parts of (voxels, maps), which show how smoothing changes its variance."""
    unflipped: Callable[[], Estimate] | None = None
    """The real data under the null maps' statistic, where that is not the estimate itself."""
    error_share: float = 1.0
    """The share of the error rate that is left for tests on these maps, after a search over lags."""
    steps_down: bool = False
    """Whether the cluster test goes on without the areas that it has found. Release 0.2.0's did not."""
    copies: Bools | None = None
    """(maps,): those that are the real map again, as when all of a few subjects' signs are flipped alike."""


@dataclass(frozen=True)
class Latency:
    """How late an area responds, in seconds after the design's HRF, with a 95% interval."""

    seconds: float
    low: float
    high: float
    opposite_seconds: float | None
    """Another latency at which a response of the opposite sign fits as well, if there is one."""


@dataclass(frozen=True)
class Timing:
    """The latencies that were learned for a contrast, in seconds after the design's HRF."""

    of_subject: float
    of_voxels: Floats
    of_area: Callable[[Ints], Latency]
    """From the mean response of some voxels."""


@dataclass(frozen=True, eq=False)
class ContrastData:
    """All that any model, and any decision, can ask of one contrast."""

    name: str
    """For messages."""
    estimate: Estimate
    units: str
    nulls: NullMaps
    anatomy: AnyAnatomy
    fwhm_voxels: float = 0.0
    """The smoothness of the noise."""
    contrast: str = ""
    weights: Mapping[str, float] = field(default_factory=dict)
    """Of a t contrast's conditions. Empty where they are unknown, or where the effect is not that contrast's own."""
    runs: Sequence[FittedRun] = ()
    """With the contrast's name in them, where there are time series."""
    fits: Sequence[RunContrast] = ()
    """The contrast within each of the runs."""
    plain: "ContrastData | None" = None
    """For a refined estimate, the plain fit that it was made from."""
    timing: Timing | None = None
    bound: Callable[[], Floats] | None = None
    """(voxels,): how large the effect may be at another lag, in another run, or by another estimate."""
    classical_maps: Sequence[Map] = ()
    model_maps: Sequence[Map] = ()
    """Further maps, to go with the classical result and with each model's."""
    rows: Sequence["ContrastData"] = ()
    """An F contrast's rows, rotated to be uncorrelated. Its own estimate is then the z of its F."""
    subject_effects: Callable[[Sequence[Ints]], Mapping[str, Sequence[Any]]] | None = None
    """For a cohort: a table of each subject's mean effect in each of these sets of voxels."""
    notices: Sequence[Notice] = ()
    """About the data. Every result that is made from them carries these, and obeys them."""

    @property
    def sign_names(self) -> SignNames:
        return AGAINST_BASELINE if self.rows else sign_names(self.weights)

    @property
    def tested_estimate(self) -> Estimate:
        """The estimate that may be compared with the null maps."""
        return self.nulls.unflipped() if self.nulls.unflipped else self.estimate

    def null_z(self, number: int) -> Floats:
        """One null map, in standard errors."""
        nulls = self.nulls.draw()
        z: Floats = nulls[:, number % nulls.shape[1]] / np.sqrt(self.estimate.variance)
        return z

    def with_notices(self, *notices: Notice) -> "ContrastData":
        """The same data, with further notices."""
        return replace(self, notices=[*self.notices, *notices])
