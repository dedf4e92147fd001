"""One contrast's unsmoothed estimates with their null maps. Runs, a Z map and a cohort all come to this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.origin import Origin
from bayesbold.contrast.statistics import f_to_z, z_map
from bayesbold.design.signs import SignNames
from bayesbold.domain import Domain
from bayesbold.notices import Notice
from bayesbold.plugin import Estimate
from bayesbold.preprocess.anatomy import Anatomy

PERCENT = "percent signal change"
Z_UNITS = "Z units"
OWN_UNITS = "the maps' units"


@dataclass(frozen=True)
class Row:
    """One weighted sum of a design's coefficients."""

    estimate: Estimate
    nulls: NullMaps

    @property
    def is_tested_as_is(self) -> bool:
        """Whether the estimate is the very statistic that the null maps are made for."""
        return self.nulls.observed.effect is self.estimate.effect


def mean_square_t(rows: Sequence[Row]) -> Floats:
    """The F statistic of rows that are uncorrelated."""
    f: Floats = np.mean([row.estimate.effect**2 / row.estimate.variance for row in rows], axis=0)
    return f


@dataclass(frozen=True, eq=False)
class ContrastData:
    """All that any model, and any decision, can ask of one contrast."""

    name: str
    """For messages."""
    rows: Sequence[Row]
    """A t contrast has one. Those of an F contrast are rotated to be uncorrelated."""
    units: str
    sign_names: SignNames
    anatomy: Anatomy
    fwhm_voxels: float
    """The smoothness of the noise."""
    origin: Origin
    f: Floats | None = None
    """(voxels,), an F contrast's statistic."""
    notices: Sequence[Notice] = ()
    """About the data. Every result that is made from them carries these, and obeys them."""

    @property
    def lattice(self) -> Domain:
        return self.rows[0].estimate.lattice

    @property
    def is_signed(self) -> bool:
        """Whether it is a t contrast, which has an effect that a model can fit."""
        return self.f is None

    @property
    def estimate(self) -> Estimate:
        """Of a t contrast."""
        (row,) = self.rows
        return row.estimate

    @property
    def nulls(self) -> NullMaps:
        """The first row's. All rows share their source, their error rate and their order."""
        return self.rows[0].nulls

    @property
    def z(self) -> Floats:
        """The normal deviate with the tail probability of the t or the F statistic."""
        if self.f is None:
            return z_map(self.estimate)
        return f_to_z(self.f, len(self.rows), self.rows[0].estimate.degrees_of_freedom)

    def with_notices(self, *notices: Notice) -> "ContrastData":
        """The same data, with further notices."""
        return replace(self, notices=[*self.notices, *notices])
