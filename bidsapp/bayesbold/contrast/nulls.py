"""What a test may ask of a contrast's null maps, whichever level made them."""

from abc import ABC, abstractmethod

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats
from bayesbold.plugin import Estimate


class NullMaps(ABC):
    """What an estimate would look like in noise alone. They may be made when they are first asked for."""

    source: str
    """Completes "null maps from …"."""
    is_approximate: bool = False
    error_share: float = 1.0
    """The share of the error rate that is left for tests on these maps, after a search over responses."""

    @property
    @abstractmethod
    def observed(self) -> Estimate:
        """The real data under the statistic of the null maps. A test compares this with them, and nothing else."""

    @property
    @abstractmethod
    def maps(self) -> Float32s:
        """(voxels, maps), in the units of `observed`."""

    @property
    def count(self) -> int:
        return int(self.maps.shape[1])

    def first(self, count: int) -> Float32s:
        """Some of `maps`, without making them all."""
        return self.maps[:, :count]

    @property
    def noise(self) -> Float32s:
        """(voxels, maps) that show how smoothing changes the variance of the noise."""
        return self.maps

    @property
    def holds_when_smoothed(self) -> bool:
        """Whether a test may smooth them, and still compare them with the real map."""
        return True

    @property
    def overlaps(self) -> Floats | None:
        """(maps,): each one's correlation with the real design, if the maps lack the noise along that design."""
        return None

    @property
    def copies(self) -> Bools | None:
        """(maps,): those that are the real map again, as when all of a few subjects' signs are flipped alike."""
        return None

    def z(self, number: int) -> Floats:
        """One null map, in standard errors."""
        z: Floats = self.first(number % self.count + 1)[:, -1] / np.sqrt(self.observed.variance)
        return z
