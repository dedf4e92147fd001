"""Gössl's pilot: each voxel's response shape and lag by least squares, equation (2)."""

import numpy as np

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.design.hrf import Hrf
from bayesbold.design.matrix import Design
from bayesbold.notices import Notice
from bayesbold.plugin.prewhitening import RunModel

MEANS = (3.0, 4.5, 6.0, 7.5)
LAGS = (0.0, 1.0, 2.0, 3.0)
NOTICE = Notice(
    "hrf_pilot",
    "Each voxel's response was chosen on the same data that it is fitted to, which inflates effects where "
    "there are none. No error rate holds for these maps.",
    voids_error_rate=True,
)


def pilot_model(
    signal: Float32s, design: Design, shifts: Floats, shift_of_voxel: Ints
) -> tuple[RunModel, Floats]:
    """The model with each voxel's best response, and that response's delay in seconds."""
    candidates = [Hrf(design.hrf.family, mean, lag) for mean in MEANS for lag in LAGS]
    explained = np.empty((len(candidates), signal.shape[1]))
    for row, hrf in zip(explained, candidates, strict=True):
        model = RunModel(signal, design.matrices(shifts, hrf), shift_of_voxel)
        for number, blocks in model.blocks():
            basis = np.linalg.qr(model.designs[number])[0]
            for voxels in blocks:
                row[voxels] = ((basis.T @ signal[:, voxels]) ** 2).sum(axis=0)
    best = explained.argmax(axis=0)
    # A design is needed for each pair of a response and a slice's time that occurs.
    pairs, design_of_voxel = np.unique(best * len(shifts) + shift_of_voxel, return_inverse=True)
    response_of_pair, shift_of_pair = np.divmod(pairs, len(shifts))
    designs = [
        design.matrices(shifts[shift_of_pair[response_of_pair == response]], candidates[response])
        for response in np.unique(response_of_pair)
    ]
    delays = np.array([hrf.delay for hrf in candidates])[best]
    return RunModel(signal, np.concatenate(designs), design_of_voxel), delays
