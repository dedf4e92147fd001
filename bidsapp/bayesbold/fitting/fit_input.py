"""The data of one fit, and where its results go."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bayesbold.arrays import Ints
from bayesbold.contrast.data import ContrastData
from bayesbold.errors import UsageError
from bayesbold.plugin import Cohort, Estimate, Series, ZMaps
from bayesbold.preprocess.volume_anatomy import VolumeAnatomy
from bayesbold.space.output import OutputSpace

Data = Estimate | Series | ZMaps | Cohort


@dataclass(frozen=True)
class Target:
    """One of the effects that a fit estimates."""

    contrast: ContrastData
    output: OutputSpace
    """For values on the lattice of the fit."""
    voxels: Ints | slice
    """Where the fitted voxels lie in the contrast's own lattice."""


@dataclass(frozen=True)
class FitInput:
    """The data of one fit."""

    data: Data
    targets: Sequence[Target]
    units: str
    null_data: Callable[[], Data] | None = None
    """Data like these, with no signal."""


def volume_anatomy(contrast: ContrastData) -> VolumeAnatomy:
    """For a model that needs a grid."""
    if not isinstance(contrast.anatomy, VolumeAnatomy):
        raise UsageError(f"{contrast.name}: it lies on a surface, and this model needs a volume")
    return contrast.anatomy
