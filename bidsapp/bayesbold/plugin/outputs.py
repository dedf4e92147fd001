"""What a model returns. The application writes all of it, and shows it in the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesbold.arrays import Array, Floats
from bayesbold.sampler import Posterior


@dataclass(frozen=True)
class Map:
    """A map of the model's own, written as `stat-<stat>`."""

    stat: str
    """Letters and digits."""
    values: Array
    """(voxels,), or (frames, voxels) for a 4-D image."""
    description: str
    """One sentence, with the units."""
    target: int | None = None
    """The target that it belongs to; None writes it beside each."""
    condition: str | None = None
    """Write it under this condition's `contrast-` label instead."""
    frame_times: Floats | None = None
    """Seconds, if the frames are time. The report draws `effectseries` with a band from `sdseries`."""


@dataclass(frozen=True)
class Table:
    """Written as a TSV whose name ends in `_<name>.tsv`."""

    name: str
    description: str
    columns: Mapping[str, Sequence[float] | Sequence[str]]
    position: tuple[str, str, str] | None = None
    """Three columns of voxel indices. The application adds `x`, `y` and `z` in world millimetres."""


@dataclass(frozen=True)
class Fit:
    """What `Model.fit` returns. The posterior alone is enough."""

    posterior: Posterior
    """Its effect is (targets, voxels), or (voxels,) for one target, in the order of the input's lattice."""
    maps: Sequence[Map] = ()
    tables: Sequence[Table] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    """JSON values for the sidecar, with CamelCase keys."""
    warnings: Sequence[str] = ()
    """Whole sentences. The application adds its own about convergence."""
    activation_probability: Floats | None = None
    """Shaped like the effect: P(active), if that is not P(|effect| > threshold). Decisions use it."""
    smoother: Callable[[Floats], Floats] | None = None
    """For `calibrated`: the fitted linear map from estimates to posterior means, both (voxels, maps)."""
