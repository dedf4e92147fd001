"""Subjects' maps, held in a temporary file between the steps that need them."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.domain import Domain
from bayesbold.plugin import Cohort, Estimate
from bayesbold.second_level.design import Term, split_off
from bayesbold.second_level.random_effects import coefficient, welch_coefficient

_BLOCK_VALUES = 2**15


class SpooledCohort:
    """The subjects' effects and variances, under a design matrix with one row for each."""

    def __init__(self, lattice: Domain, design: Floats, spool: IO[bytes], threads: int = 1) -> None:
        self.lattice = lattice
        self.design = design
        self._spool = spool
        self._threads = threads
        self.unit = 1.0
        """A typical size of an effect, which scales the priors. In percent signal change it is 1."""
        self._has_variances = True
        self._lock = threading.Lock()

    def add(self, effect: Floats, variance: Floats | None) -> None:
        """The next subject's maps, in the order of the design's rows. NaN, or a variance of 0, marks no data."""
        self._has_variances = variance is not None
        has_data = np.isfinite(effect) & (True if variance is None else variance > 0)
        known = np.where(has_data, 0 if variance is None else variance, np.inf)
        pairs = np.column_stack([np.where(has_data, effect, 0), known])
        self._spool.write(pairs.astype(np.float32).tobytes())

    def estimate(self, row: Floats, groups: Ints | None) -> tuple[Estimate, Floats]:
        """The unsmoothed estimate of one row of a term, and the sd between subjects."""
        design, members = self._model(row, groups)
        ones = np.ones(self.lattice.size)
        if self._has_variances and groups is None:
            effect, variance, between_sd = self._by_blocks(
                lambda effects, variances: coefficient(effects, variances, design, self.unit).T
            ).T
            return Estimate(self.lattice, effect, variance, ones, ones, noise_is_known=True), between_sd
        effect, variance, between_sd, freedom = self._by_blocks(
            lambda effects, variances: welch_coefficient(effects, variances, design, members).T
        ).T
        return Estimate(self.lattice, effect, variance, freedom, freedom), between_sd

    def means(self, clusters: Sequence[Ints]) -> Floats:
        """(clusters, subjects): the mean effect over the voxels that the subject covers; NaN if there are none."""
        found = np.full((len(clusters), len(self.design)), np.nan)
        for subject in range(len(self.design) if clusters else 0):
            effect, variance = self._read(subject, 0, self.lattice.size).T
            for number, voxels in enumerate(clusters):
                covered = voxels[np.isfinite(variance[voxels])]
                if covered.size:
                    found[number, subject] = effect[covered].mean()
        return found

    def whole(self, term: Term) -> Cohort:
        """All of it in memory, for the test and for a model that sees the subjects. Each subject has one map."""
        count = len(self.design)
        effects = np.empty((count, self.lattice.size), np.float32)
        variances = np.empty_like(effects)
        for subject in range(count):
            effects[subject], variances[subject] = self._read(subject, 0, self.lattice.size).T
        has_data = np.isfinite(variances)
        variances[~has_data] = 0
        return Cohort(
            lattice=self.lattice,
            effects=effects,
            has_data=has_data,
            variances=variances if self._has_variances else None,
            design=self.design,
            term=term.weights,
            subjects=np.arange(count),
            variance_groups=np.zeros(count, int) if term.groups is None else term.groups,
        )

    def _model(self, row: Floats, groups: Ints | None) -> tuple[Floats, Floats]:
        """The design with the row as its last coefficient, and the members of each variance group."""
        design = np.column_stack(split_off(self.design, row))
        groups = np.zeros(len(design), int) if groups is None else groups
        return design, 1.0 * (groups == np.unique(groups)[:, None])

    def _read(self, subject: int, start: int, count: int) -> Float32s:
        with self._lock:
            self._spool.seek(8 * (subject * self.lattice.size + start))
            return np.frombuffer(self._spool.read(8 * count), np.float32).reshape(count, 2)

    def _by_blocks(self, work: Callable[[Floats, Floats], Floats]) -> Floats:
        width = max(512, _BLOCK_VALUES // len(self.design))

        def block(start: int) -> Floats:
            count = min(width, self.lattice.size - start)
            pairs = np.array(
                [self._read(subject, start, count) for subject in range(len(self.design))], float
            )
            return work(pairs[:, :, 0].copy(), pairs[:, :, 1].copy())

        with ThreadPoolExecutor(self._threads) as pool:
            return np.concatenate(list(pool.map(block, range(0, self.lattice.size, width))))
