"""A contrast within overlapping stretches of one run, for a response that comes and goes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesbold.arrays import Bools
from bayesbold.config.schema import Config
from bayesbold.design.combine import RunContrast, combine
from bayesbold.design.contrast_data import ContrastData, surrogate_courses, surrogate_nulls
from bayesbold.design.glm import fit_run

SEGMENTS = 8
"""Each holds an equal share of the stimulus. A window is two that follow each other."""


def stimulus_windows(contrast: ContrastData) -> Bools:
    """(windows, time)."""
    own = contrast.runs[0].contrasts[contrast.contrast]
    power = np.cumsum((own.design.matrix() @ own.vector) ** 2)
    segments = np.minimum(SEGMENTS * power // power[-1], SEGMENTS - 1)
    return np.array([(segments == first) | (segments == first + 1) for first in range(SEGMENTS - 1)])


def windowed_contrasts(contrast: ContrastData, windows: Bools, config: Config) -> Iterator[ContrastData]:
    """Each window's effect, beside a free effect for the rest of the run. Surrogates are cut to the window too."""
    own, lattice = contrast.runs[0].contrasts[contrast.contrast], contrast.estimate.lattice
    (courses,), model = surrogate_courses([own], config), own.fit.model
    direction = own.vector / (own.vector @ own.vector)
    for window in windows:
        outside = ~window * (model.designs @ direction)
        designs = np.concatenate([model.designs, outside[..., None]], axis=2)
        vector, design = np.append(own.vector, 0), own.design
        nuisance = np.column_stack([design.nuisance, ~window * (design.matrix() @ direction)])
        fit = fit_run(lattice, replace(model, designs=designs), vector[None], own.fit.autoregression)
        fits = [RunContrast(replace(design, nuisance=nuisance), fit, 0, vector)]
        nulls = surrogate_nulls(contrast.contrast, fits, [courses * window[:, None]])
        yield replace(contrast, estimate=combine(lattice, fits), nulls=nulls)
