"""A contrast within overlapping stretches of one run, for a response that comes and goes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesbold.arrays import Bools
from bayesbold.config.steps import NullSettings
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.first_level.fixed_effects import RunContrast, combine
from bayesbold.first_level.glm import fit_run
from bayesbold.first_level.t_contrast import surrogate_courses, surrogate_nulls
from bayesbold.notices import collect_notices

SEGMENTS = 8
"""Each holds an equal share of the stimulus. A window is two that follow each other."""


def stimulus_windows(contrast: ContrastData) -> Bools:
    """(windows, time), true for the volumes of each window."""
    whole = contrast.runs[0].contrasts[contrast.contrast]
    power = np.cumsum((whole.design.matrix() @ whole.vector) ** 2)
    segments = np.minimum(SEGMENTS * power // power[-1], SEGMENTS - 1)
    return np.array([(segments == first) | (segments == first + 1) for first in range(SEGMENTS - 1)])


def windowed_contrasts(
    contrast: ContrastData, windows: Bools, settings: NullSettings
) -> Iterator[ContrastData]:
    """Each window's effect, beside a free effect for the rest of the run. Surrogates are cut to the window too."""
    whole = contrast.runs[0].contrasts[contrast.contrast]
    lattice = contrast.estimate.lattice
    model = whole.fit.model
    (courses,) = surrogate_courses([whole], settings)
    direction = whole.vector / (whole.vector @ whole.vector)
    vector = np.append(whole.vector, 0)
    for window in windows:
        outside = ~window * (model.designs @ direction)
        designs = np.concatenate([model.designs, outside[..., None]], axis=2)
        fit = fit_run(lattice, replace(model, designs=designs), vector[None], whole.fit.autoregression)
        nuisance = np.column_stack([whole.design.nuisance, ~window * (whole.design.matrix() @ direction)])
        fits = [RunContrast(replace(whole.design, nuisance=nuisance), fit, 0, vector)]
        # Every window has few blocks. They are tested together, so it is the whole run's number that counts.
        with collect_notices():
            nulls = surrogate_nulls(contrast.contrast, fits, [courses * window[:, None]])
        yield replace(contrast, estimate=combine(lattice, fits), nulls=nulls)
