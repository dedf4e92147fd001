"""What a model returns. The application writes all of it, and shows it in the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayesbold.arrays import Array, Floats
from bayesbold.sampler import Posterior


@dataclass(frozen=True)
class Map:
    """A map of the model's own, written as `stat-<stat>`.

    Attributes:
        stat: Letters and digits.
        values: (voxels,), or (frames, voxels) for a 4-D image.
        description: One sentence, with the units.
        target: The target that it belongs to; None writes it beside each.
        condition: Write it under this condition's `contrast-` label instead.
        frame_times: (frames,) in seconds, if the frames are time. The report draws `effectseries` with a band from
            `sdseries`.
    """

    stat: str
    values: Array
    description: str
    target: int | None = None
    condition: str | None = None
    frame_times: Floats | None = None


@dataclass(frozen=True)
class Table:
    """A table of the model's own, written as a TSV file whose name ends in `_<name>.tsv`.

    Attributes:
        name: Letters and digits.
        description: One sentence, with the units.
        columns: Lists of one length, by their headings.
        position: Three columns of voxel indices. The application adds `x`, `y` and `z` in world millimetres.
    """

    name: str
    description: str
    columns: Mapping[str, Sequence[float] | Sequence[str]]
    position: tuple[str, str, str] | None = None


@dataclass(frozen=True)
class Fit:
    """What `Model.fit` returns. The posterior alone is enough.

    Attributes:
        posterior: Its effect is (targets, voxels), or (voxels,) for one target, in the order of the input's lattice.
        maps: Further maps of the model's own.
        tables: Tables of the model's own.
        details: JSON values for the sidecar, with CamelCase keys.
        warnings: Whole sentences. The application adds its own about convergence.
        activation_probability: Shaped like the effect: P(active), if that is not P(|effect| > threshold). Decisions
            use it.
        smoother: For `calibrated`: the fitted linear map from estimates to posterior means, both (voxels, maps).
        sign_probabilities: For one target, (2, voxels): that the voxel responds with a positive effect, and that it
            does with a negative one. None stands for the posterior's probabilities beyond the threshold.
    """

    posterior: Posterior
    maps: Sequence[Map] = ()
    tables: Sequence[Table] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    activation_probability: Floats | None = None
    smoother: Callable[[Floats], Floats] | None = None
    sign_probabilities: Floats | None = None
