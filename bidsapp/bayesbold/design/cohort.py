"""Subjects' maps held in a temporary file and read in blocks of voxels, so memory does not grow with subjects."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.design.random_effects import coefficient, flipped_z
from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice

_BLOCK_VALUES = 2**16


class Cohort:
    """The subjects' effects and variances, under a design matrix with one row for each."""

    def __init__(self, lattice: Lattice, design: Floats, spool: IO[bytes]) -> None:
        self.lattice, self.design, self._spool = lattice, design, spool

    def add(self, effect: Floats, variance: Floats) -> None:
        """The next subject's maps, in the order of the design's rows. A variance of 0 marks no data."""
        pairs = np.column_stack([np.where(variance > 0, effect, 0), np.where(variance > 0, variance, np.inf)])
        self._spool.write(pairs.astype(np.float32).tobytes())

    def estimate(self, column: int) -> tuple[Estimate, Floats]:
        """The unsmoothed estimate, and the sd between subjects."""
        parts = [
            coefficient(effects, variances, self.design, column) for _, effects, variances in self._blocks()
        ]
        (effect, variance, between_sd), ones = np.concatenate(parts, axis=1), np.ones(self.lattice.size)
        return Estimate(self.lattice, effect, variance, ones, ones, noise_is_known=True), between_sd

    def sign_flips(self, column: int, error: float, count: int, seed: int) -> tuple[Estimate, Float32s]:
        """The data's z under the statistic of the flips, and (voxels, count) flipped maps; all times `error`.

        One standard error serves all voxels: a voxel's own is small just where its unflipped z is large.
        """
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self.design), count))
        ones = np.ones(self.lattice.size)
        maps = np.empty((self.lattice.size, count + 1), np.float32)
        for voxels, effects, variances in self._blocks():
            maps[voxels] = error * flipped_z(effects, variances, self.design, column, signs)
        unflipped = Estimate(
            self.lattice, maps[:, 0].astype(float), error**2 * ones, ones, ones, noise_is_known=True
        )
        return unflipped, maps[:, 1:]

    def _blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        width = max(256, _BLOCK_VALUES // len(self.design))
        for start in range(0, self.lattice.size, width):
            count = min(width, self.lattice.size - start)
            pairs = np.empty((len(self.design), count, 2))
            for subject, row in enumerate(pairs):
                self._spool.seek(8 * (subject * self.lattice.size + start))
                row[:] = np.frombuffer(self._spool.read(8 * count), np.float32).reshape(count, 2)
            yield slice(start, start + count), pairs[:, :, 0].copy(), pairs[:, :, 1].copy()
