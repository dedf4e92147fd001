"""What a model gives the sampler: a state and a sweep."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesbold.arrays import Array, Bools, Floats


@dataclass(frozen=True)
class Draw:
    """The state after a sweep. Arrays may be views of the live state; the sampler does not keep them.

    Attributes:
        effect: (voxels,) or (targets, voxels). It is summarised in full, and decides convergence.
        scalars: Numbers by name. They are traced, and decide convergence too.
        maps: Arrays of any shape, of which only the mean and variance are kept.
        checked: The names of those `maps` that the model publishes. The chains must agree on them too.
        events: Boolean arrays by name, whose probabilities a decision rests on. They must meet the same standard
            as the effect, and are summarised under `Posterior.maps`.
    """

    effect: Floats
    scalars: Mapping[str, float] = field(default_factory=dict)
    maps: Mapping[str, Array] = field(default_factory=dict)
    checked: Collection[str] = ()
    events: Mapping[str, Bools] = field(default_factory=dict)


class Chain(ABC):
    """One Markov chain. It runs on a thread, so its sweep should spend its time in kernels."""

    @abstractmethod
    def sweep(self) -> None:
        """Update every parameter once."""

    @abstractmethod
    def draw(self) -> Draw:
        """The present state."""

    def tune(self) -> None:  # noqa: B027
        """Adapt step sizes. Called every 25 sweeps of the warm-up, and never after it."""

    def end_warmup(self) -> None:  # noqa: B027
        """Every later sweep is kept: start any tally of the chain's own here."""


class StepSizes:
    """Random-walk steps that approach a target rate of acceptance.

    A kernel reads `values` and adds 1 to `accepted` for each move that it accepts.

    Args:
        count: How many steps there are.
        initial: Their first size, one for all or (count,), in the units of the parameter that they move.
        target: The share of moves that should be accepted.
    """

    def __init__(self, count: int, initial: float | Floats, target: float = 0.44) -> None:
        self.values = np.full(count, initial, np.float32)
        self.accepted = np.zeros(count, np.float32)
        self._target = target
        self._rounds = 0

    def tune(self, proposals: int) -> None:
        """Adapt the steps to their rates of acceptance.

        Args:
            proposals: How many moves each step has proposed since the last call.
        """
        self._rounds += 1
        self.values *= np.exp(3.0 * (self.accepted / proposals - self._target) / self._rounds**0.5)
        self.accepted[:] = 0
