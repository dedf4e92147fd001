"""Which of a run's design matrices each voxel gets: by its slice's time and, with the pilot, by its response."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.dataset.timing import Timing
from bayesbold.design.family import PILOT
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import Design
from bayesbold.notices import Notice
from bayesbold.plugin.prewhitening import RunModel

PILOT_NOTICE = Notice(
    "hrf_pilot",
    "Each voxel's response was chosen on the same data that it is fitted to, which inflates effects where "
    "there are none. No error rate holds for these maps.",
    voids_error_rate=True,
)


@dataclass(frozen=True)
class VoxelDesigns:
    """The pairs of a response and a slice's time that occur in a run."""

    hrfs: Sequence[Hrf]
    shifts: Floats
    """Seconds after the frame times."""
    of_voxels: Ints

    @classmethod
    def by_slice(cls, hrf: Hrf, timing: Timing, source_voxels: Ints) -> "VoxelDesigns":
        """All voxels have one response."""
        shifts, shift_of_slice = np.unique(timing.offsets - timing.offsets.mean(), return_inverse=True)
        slices = source_voxels[:, timing.slice_axis] % len(timing.offsets)
        return cls([hrf] * len(shifts), shifts, shift_of_slice[slices])

    def model(self, signal: Float32s, design: Design, threads: int = 1) -> RunModel:
        """The general linear model of (time, voxels)."""
        by_response = groupby(zip(self.hrfs, self.shifts, strict=True), lambda pair: pair[0])
        matrices = [
            design.matrices(np.array([shift for _, shift in pairs]), hrf) for hrf, pairs in by_response
        ]
        return RunModel(signal, np.concatenate(matrices), self.of_voxels, threads)

    def piloted(self, signal: Float32s, design: Design) -> "VoxelDesigns":
        """Gössl's pilot: each voxel takes the candidate whose whole design fits it best by least squares."""
        responses = PILOT.responses(design.hrf)
        explained = np.empty((len(responses), signal.shape[1]))
        for row, hrf in zip(explained, responses, strict=True):
            model = RunModel(signal, design.matrices(self.shifts, hrf), self.of_voxels)
            for number, blocks in model.blocks():
                basis = np.linalg.qr(model.designs[number])[0]
                for voxels in blocks:
                    row[voxels] = ((basis.T @ signal[:, voxels]) ** 2).sum(axis=0)
        pairs, of_voxels = np.unique(
            explained.argmax(axis=0) * len(self.shifts) + self.of_voxels, return_inverse=True
        )
        response_numbers, shift_numbers = np.divmod(pairs, len(self.shifts))
        hrfs = [responses[number] for number in response_numbers]
        return VoxelDesigns(hrfs, self.shifts[shift_numbers], of_voxels)

    @property
    def delays(self) -> Floats:
        """(voxels,): seconds from an impulse to the peak of the response."""
        return np.array([hrf.delay for hrf in self.hrfs])[self.of_voxels]
