"""The prior of the marked point process: (2), and sections 3.1.1, 3.1.2 and 6.4."""

import math
from typing import NamedTuple

import numpy as np

from bayesbold.plugin import DataError, Estimate
from bayesbold.sampler import Floats, Stream, draw_gamma, draw_uniform, inline, kernel
from bayesbold_geometry.bells import ANGLES, AXES, FORM, SIGN, SIZE, SPREAD
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.noise import Noise, smooth_peak
from bayesbold_geometry.options import PointProcessOptions

VOXELS_PER_CENTRE = 400
WIDEST_IF_ROUGH, WIDEST_IF_SMOOTH = 1.4, 2.4
"""In typical widths."""


class Prior(NamedTuple):
    """The point process, and the distributions of a bell's marks."""

    intensity: Floats
    """β for each cell: the expected number of centres of one sign in it."""
    height: float
    max_height: float
    size: float
    max_size: float
    roundness: float
    repulsion: float


def make_prior(grid: Grid, data: Estimate, noise: Noise, options: PointProcessOptions) -> Prior:
    """From the options, the noise's scale, and the user's prior map if there is one."""
    weights = np.ones(grid.cells.size) if data.prior_map is None else data.prior_map
    if not weights.sum() > 0:
        raise DataError("the prior map is zero in the whole mask, so no centre can lie anywhere")
    expected = options.expected_centres or max(2.0, grid.cells.size / VOXELS_PER_CENTRE)
    peak = smooth_peak(grid, data, noise)
    typical = max(2 * float(np.median(data.variance)) ** 0.5, 0.75 * peak)
    height = options.height or min(typical, options.max_height or math.inf)
    # On a rough map, a chain keeps a very tall or wide bell for hundreds of sweeps, so the bounds are tight there.
    widest = (WIDEST_IF_SMOOTH if peak else WIDEST_IF_ROUGH) * options.width
    return Prior(
        grid.to_box(weights * expected / (2 if options.negative else 1) / weights.sum()).ravel(),
        height,
        options.max_height or 3 * max(height, typical),
        grid.size_of(options.width),
        grid.size_of(options.max_width or widest),
        options.roundness,
        options.repulsion,
    )


@inline
def log_mark_density(value: float, scale: float, most: float) -> float:
    """The log density of the logarithm of a height or size, which is inverse gamma (2, scale) up to `most`."""
    if value > most:
        return -math.inf
    return 2 * math.log(scale / value) - scale / value + scale / most - math.log1p(scale / most)


@kernel
def draw_shape(stream: Stream, prior: Prior, dimensions: int, bell: Floats) -> None:
    """The size, axes and angles. Independent gamma axes have Dirichlet ratios."""
    bell[SIZE] = math.inf
    while bell[SIZE] > prior.max_size:
        bell[SIZE] = prior.size / draw_gamma(stream, 2.0)
    for k in range(3):
        bell[AXES + k] = draw_gamma(stream, prior.roundness) if k < dimensions else 1.0
    for k in range(2):
        bell[ANGLES + k] = (draw_uniform(stream) - 0.5) * math.pi / 2 if k < dimensions - 1 else 0.0


@inline
def divergence(one: Floats, other: Floats) -> float:
    """The J-divergence of two bells, as normal densities."""
    total = -3.0
    for i in range(3):
        for j in range(3):
            form, other_form = one[FORM + 3 * i + j], other[FORM + 3 * i + j]
            total += (form * other[SPREAD + 3 * i + j] + other_form * one[SPREAD + 3 * i + j]) / 2
            total += (form + other_form) * (one[i] - other[i]) * (one[j] - other[j])
    return total


@kernel
def log_repulsion(bell: Floats, bells: Floats, count: int, own: int, radius: float) -> float:
    """Σ log φ of section 6.4, with p = 2, over the other bells of the same sign."""
    total = 0.0
    for k in range(count if radius > 0 else 0):
        if k != own and bells[k, SIGN] == bell[SIGN]:
            distance = divergence(bell, bells[k]) / radius
            if distance < 6:  # beyond it, φ rounds to 1
                total += math.log(-math.expm1(-(distance**2)))
    return total
