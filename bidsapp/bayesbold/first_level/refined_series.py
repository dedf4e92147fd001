"""Time series for a model that fits them itself, adjusted to carry what the refined fit has learned."""

from collections.abc import Sequence

import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.first_level.runs import FittedRun


def refined_signal(run: FittedRun, contrasts: Sequence[ContrastData]) -> Float32s:
    """(time, voxels), whose plain fit gives the refined effects, and about the refined variances.

    Each contrast has latencies and shared noise of its own, so no one design could hold them all. The coefficients
    are moved by the least that gives the refined effects, and the residuals are scaled to the refined variance.
    """
    fit = run.fit
    vectors = []
    changes = []
    variance_ratios = []
    for refined in contrasts:
        if refined.plain is not None and run in refined.runs:
            vectors.append(run.contrasts[refined.contrast].vector)
            changes.append(refined.estimate.effect - refined.plain.estimate.effect)
            variance_ratios.append(refined.estimate.variance / refined.plain.estimate.variance)
    if not vectors:
        return fit.model.signal
    coefficients = fit.coefficients + np.linalg.pinv(np.array(vectors)) @ np.array(changes)
    scale = np.sqrt(np.max(variance_ratios, axis=0))
    signal = np.empty_like(fit.model.signal)
    for number, blocks in fit.model.blocks():
        for voxels in blocks:
            fitted = fit.model.designs[number] @ coefficients[:, voxels]
            signal[:, voxels] = fitted + scale[voxels] * fit.residuals(number, voxels)
    return signal
