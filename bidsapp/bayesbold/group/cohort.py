"""Subjects' maps held in a temporary file and read in blocks of voxels, so memory does not grow with subjects."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.group.likelihood import NODES, Mixture, flipped_z, mixture
from bayesbold.group.model import CohortEstimate
from bayesbold.sampler import Lattice

_BLOCK_VALUES = 2**16


class Cohort:
    def __init__(self, lattice: Lattice, design: Floats, spool: IO[bytes]) -> None:
        self.lattice, self.design, self._spool = lattice, design, spool

    def add(self, effect: Floats, variance: Floats) -> None:
        """The next subject's maps, in the order of the design's rows. A variance of 0 marks no data."""
        pairs = np.column_stack([np.where(variance > 0, effect, 0), np.where(variance > 0, variance, np.inf)])
        self._spool.write(pairs.astype(np.float32).tobytes())

    def estimate(self, column: int) -> CohortEstimate:
        whole = Mixture(*np.empty((4, NODES, self.lattice.size), np.float32))
        effect, variance = np.empty((2, self.lattice.size))
        for voxels, effects, variances in self._blocks():
            part = mixture(effects, variances, self.design, column)
            effect[voxels], variance[voxels] = part.moments()
            for name, values in vars(part).items():
                getattr(whole, name)[:, voxels] = values
        ones = np.ones(self.lattice.size)
        return CohortEstimate(self.lattice, effect, variance, ones, ones, noise_is_known=True, mixture=whole)

    def nulls(self, column: int, standard_errors: Floats, count: int, seed: int) -> Float32s:
        """(voxels, count): sign-flipped z maps times the real standard errors."""
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self.design), count))
        nulls = np.empty((self.lattice.size, count), np.float32)
        for voxels, effects, variances in self._blocks():
            nulls[voxels] = (
                flipped_z(effects, variances, self.design, column, signs) * standard_errors[voxels, None]
            )
        return nulls

    def _blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        width = max(256, _BLOCK_VALUES // len(self.design))
        for start in range(0, self.lattice.size, width):
            count = min(width, self.lattice.size - start)
            pairs = np.empty((len(self.design), count, 2))
            for subject, row in enumerate(pairs):
                self._spool.seek(8 * (subject * self.lattice.size + start))
                row[:] = np.frombuffer(self._spool.read(8 * count), np.float32).reshape(count, 2)
            yield slice(start, start + count), pairs[:, :, 0].copy(), pairs[:, :, 1].copy()
