"""Where a contrast's values lie, on a grid or on the cortex."""

from typing import Protocol

from bayesbold.arrays import Floats
from bayesbold.config.steps import SideImages
from bayesbold.domain import Domain
from bayesbold.space.output import OutputSpace


class Anatomy(Protocol):
    """What every step may ask. A model that needs a grid asks for a `VolumeAnatomy`."""

    @property
    def lattice(self) -> Domain:
        """The fitted voxels or vertices."""

    @property
    def output(self) -> OutputSpace:
        """Where their maps are written."""

    @property
    def images(self) -> SideImages:
        """Those that the user has given beside the data."""

    def read_prior_map(self) -> Floats | None:
        """The user's prior map in the order of `lattice`, if there is one."""
