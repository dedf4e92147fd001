"""What a model gives the sampler: a state and a sweep."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesbold.arrays import Array, Floats


@dataclass(frozen=True)
class Draw:
    """The state after a sweep. Arrays may be views of the live state; the sampler does not keep them."""

    effect: Floats
    """(voxels,) or (targets, voxels). It is summarised in full, and decides convergence."""
    scalars: Mapping[str, float] = field(default_factory=dict)
    """Traced, and they decide convergence too."""
    maps: Mapping[str, Array] = field(default_factory=dict)
    """Arrays of any shape, of which only the mean and variance are kept."""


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
    """

    def __init__(self, count: int, initial: float | Floats, target: float = 0.44) -> None:
        self.values = np.full(count, initial, np.float32)
        self.accepted = np.zeros(count, np.float32)
        self._target = target
        self._rounds = 0

    def tune(self, proposals: int) -> None:
        """Adapt, given how many moves each step has proposed since the last call."""
        self._rounds += 1
        self.values *= np.exp(3.0 * (self.accepted / proposals - self._target) / self._rounds**0.5)
        self.accepted[:] = 0
