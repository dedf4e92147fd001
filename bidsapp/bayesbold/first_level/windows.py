"""A contrast within overlapping stretches of one run, for a response that comes and goes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesbold.arrays import Bools
from bayesbold.contrast.data import ContrastData, Row
from bayesbold.first_level.estimator import Estimator, RowInRuns
from bayesbold.first_level.nulls import SurrogateMaps

SEGMENTS = 8
"""Each holds an equal share of the stimulus. A window is two that follow each other."""


def stimulus_windows(row: RowInRuns) -> Bools:
    """(windows, time), true for the volumes of each window."""
    (whole,) = row.fits
    power = np.cumsum((whole.design.matrix() @ whole.vector) ** 2)
    segments = np.minimum(SEGMENTS * power // power[-1], SEGMENTS - 1)
    return np.array([(segments == first) | (segments == first + 1) for first in range(SEGMENTS - 1)])


def windowed_contrasts(contrast: ContrastData, row: RowInRuns, windows: Bools) -> Iterator[ContrastData]:
    """Each window's effect, beside a free effect for the rest of the run. Surrogates are cut to the window too."""
    for window in windows:
        nulls = SurrogateMaps.on_time(Estimator(window=window), row, contrast.estimate)
        yield replace(contrast, rows=[Row(nulls.observed, nulls)])
