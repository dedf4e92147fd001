"""What a contrast's results gain from where it comes from: a subject's runs, a cohort, or a bare map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bayesbold.arrays import Floats, Ints
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.statistics import far_end
from bayesbold.design.shapes import Shape
from bayesbold.plugin import Estimate, Map, Table


@dataclass(frozen=True)
class Latency:
    """An area's shape; and how late it responds, in seconds after the design's HRF, with a 95% interval."""

    shape: Shape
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
    shapes: Sequence[Shape]
    """Those that were tried beside the design's."""


class Origin:
    """That of a map of other software, which adds nothing. Each level has a subclass."""

    timing: Timing | None = None

    @property
    def scale(self) -> float:
        """What brings the effect to the size that the models' priors expect, whatever the unit of a slope."""
        return 1.0

    @property
    def unsmoothed_maps(self) -> Sequence[Map]:
        """Further maps, to go with the unsmoothed estimate."""
        return ()

    @property
    def model_maps(self) -> Sequence[Map]:
        """Further maps, to go with each model's."""
        return ()

    def cluster_tables(self, clusters: Sequence[Ints]) -> list[Table]:
        """What the data look like in each of these sets of voxels."""
        return []

    @property
    def response_size(self) -> float | None:
        """The effect that a response of 1% gives, where the effect is one subject's response."""
        return None

    @property
    def is_unwarped(self) -> bool:
        """Whether distortion was corrected, so that a border is known only to about a voxel."""
        return False

    def bound(self, estimate: Estimate, nulls: NullMaps) -> Floats:
        """(voxels,): the largest size of effect that the data allow. A subject's is in percent signal change."""
        return far_end(estimate, estimate.variance)

    @property
    def bound_scope(self) -> str:
        """For which runs and responses `bound` holds, as words to follow a comma. It may be empty."""
        return ""
