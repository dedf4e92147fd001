"""Birth, death and change, section 4. Each move reads only the voxels under one bell."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bayesbold.plugin import robust_sd
from bayesbold.sampler import Floats, Ints, Stream, draw_normal, draw_uniform, inline, kernel
from bayesbold_geometry.bells import (
    ANGLES,
    AXES,
    COLUMNS,
    HEIGHT,
    SIGN,
    SIZE,
    Canvas,
    measure,
    paint,
    set_form,
)
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.prior import Prior, draw_shape, log_mark_density, log_repulsion

MOVES = ("Birth", "Death", "Position", "Size", "Ratio", "Angle", "Height", "Split", "Merge")
BIRTH, DEATH, NEW_POSITION, NEW_SIZE, NEW_RATIO, NEW_ANGLE, NEW_HEIGHT, SPLIT, MERGE = range(len(MOVES))
CHANGES = (NEW_POSITION, NEW_SIZE, NEW_RATIO, NEW_POSITION, NEW_ANGLE)
HEIGHT_BINS = 32


class Births(NamedTuple):
    """Where births are proposed: over the cells for positive bells, and then again for negative ones."""

    chance: Floats
    cumulative: Floats


class State(NamedTuple):
    """A chain's bells, and its tally of moves."""

    bells: Floats
    """(capacity, COLUMNS), of which the first `used[0]` exist."""
    used: Ints
    moves: Ints
    """(2, MOVES): how many were proposed, and how many accepted."""
    trial: Floats
    height_chances: Floats


def new_state(capacity: int) -> State:
    """With no bell, and room for `capacity`."""
    moves = np.zeros((2, len(MOVES)), np.int64)
    return State(
        np.zeros((capacity, COLUMNS)), np.zeros(1, np.int64), moves, np.zeros(COLUMNS), np.zeros(HEIGHT_BINS)
    )


def make_births(grid: Grid, prior: Prior, scores: Floats, negative: bool) -> Births:
    """Half follow the prior, and half the peaks of the smoothed scores."""
    smooth = ndimage.gaussian_filter(grid.to_box(scores), 1.0).ravel()
    smooth /= max(float(robust_sd(smooth[grid.cells])), 1e-12)
    plain = np.outer([1, negative], prior.intensity)
    peaked = plain * (0.01 + np.clip([smooth, -smooth], 0, 4) ** 3)
    chance = (plain / plain.sum() + peaked / peaked.sum()).ravel() / 2
    return Births(chance, np.cumsum(chance))


@kernel
def cell_of(bell: Floats, shape: Ints) -> int:
    """−1 outside the grid."""
    cell = 0
    for axis in range(3):
        index = math.floor(bell[axis] + 0.5)
        if not 0 <= index < shape[axis]:
            return -1
        cell = cell * shape[axis] + index
    return cell


@kernel
def _pick(stream: Stream, cumulative: Floats) -> int:
    level, low, high = draw_uniform(stream) * cumulative[-1], 0, cumulative.size - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cumulative[middle] < level else (low, middle)
    return low


@inline
def accepts(stream: Stream, moves: Ints, move: int, log_ratio: float) -> bool:
    """The Metropolis-Hastings test."""
    is_accepted = math.log(draw_uniform(stream)) < log_ratio
    moves[0, move] += 1
    moves[1, move] += is_accepted
    return is_accepted


@inline
def _log_height(prior: Prior, height: float, pull: float, energy: float) -> float:
    """The full conditional of the log height: (12) times the prior."""
    return height * (pull - height * energy / 2) + log_mark_density(height, prior.height, prior.max_height)


@inline
def _height_bins(prior: Prior) -> tuple[float, float]:
    """The low end and the step of the bins of log height."""
    low = math.log(prior.height / 20)
    return low, (math.log(prior.max_height) - low) / HEIGHT_BINS


@kernel
def _weigh_heights(prior: Prior, pull: float, energy: float, cumulative: Floats) -> None:
    """A birth's height is proposed from its full conditional, taken as constant within bins."""
    low, step = _height_bins(prior)
    height, factor, peak, total = math.exp(low + step / 2), math.exp(step), -math.inf, 0.0
    for k in range(HEIGHT_BINS):
        cumulative[k] = height * (pull - height * energy / 2) - 2 * k * step - prior.height / height
        peak, height = max(peak, cumulative[k]), height * factor
    for k in range(HEIGHT_BINS):
        total += math.exp(max(cumulative[k] - peak, -20.0))
        cumulative[k] = total


@kernel
def _log_birth_ratio(
    shape: Ints, prior: Prior, births: Births, state: State, own: int, pull: float, energy: float
) -> float:
    """α₁ for adding bell `own`, before dividing by the new count. The shape's prior and proposal cancel."""
    bell, cumulative = state.bells[own], state.height_chances
    cell, (low, step) = cell_of(bell, shape), _height_bins(prior)
    k = min(math.floor((math.log(bell[HEIGHT]) - low) / step), HEIGHT_BINS - 1)
    if k < 0:
        return math.inf  # no birth gives this height, so no death may take it
    proposed = (cumulative[k] - (cumulative[k - 1] if k else 0.0)) / (cumulative[-1] * step)
    proposed *= births.chance[cell + prior.intensity.size * (bell[SIGN] < 0)]
    return (
        math.log(prior.intensity[cell] / proposed)
        + _log_height(prior, bell[HEIGHT], pull, energy)
        + log_repulsion(bell, state.bells, state.used[0], own, prior.repulsion)
    )


@kernel
def birth(stream: Stream, canvas: Canvas, prior: Prior, births: Births, state: State, weight: float) -> None:
    """Section 4.1."""
    count = state.used[0]
    if count == len(state.bells):
        return
    bell, place = state.bells[count], _pick(stream, births.cumulative)
    bell[SIGN] = 1.0 if place < prior.intensity.size else -1.0
    for axis in range(2, -1, -1):
        within = draw_uniform(stream) - 0.5 if axis >= 3 - canvas.dimensions else 0.0
        bell[axis], place = place % canvas.shape[axis] + within, place // canvas.shape[axis]
    draw_shape(stream, prior, canvas.dimensions, bell)
    set_form(bell, canvas.spacing, canvas.dimensions)
    pull, energy = measure(canvas, bell, weight)
    _weigh_heights(prior, pull, energy, state.height_chances)
    low, step = _height_bins(prior)
    bell[HEIGHT] = math.exp(low + step * (_pick(stream, state.height_chances) + draw_uniform(stream)))
    log_ratio = _log_birth_ratio(canvas.shape, prior, births, state, count, pull, energy)
    if accepts(stream, state.moves, BIRTH, log_ratio - math.log(count + 1)):
        paint(canvas, bell, 1.0)
        state.used[0] += 1


@kernel
def death(stream: Stream, canvas: Canvas, prior: Prior, births: Births, state: State, weight: float) -> None:
    """Section 4.2."""
    count = state.used[0]
    if count == 0:
        return
    own = int(draw_uniform(stream) * count)
    bell = state.bells[own]
    pull, energy = measure(canvas, bell, weight)
    pull += bell[HEIGHT] * energy  # as it would be without this bell
    _weigh_heights(prior, pull, energy, state.height_chances)
    log_ratio = _log_birth_ratio(canvas.shape, prior, births, state, own, pull, energy)
    if accepts(stream, state.moves, DEATH, math.log(count) - log_ratio):
        paint(canvas, bell, -1.0)
        copy_bell(state.bells[count - 1], bell)
        state.used[0] -= 1


@inline
def copy_bell(source: Floats, target: Floats) -> None:
    """Every column of one bell into another."""
    for column in range(COLUMNS):
        target[column] = source[column]


@kernel
def _perturb(stream: Stream, canvas: Canvas, prior: Prior, bell: Floats, move: int, step: float) -> float:
    """A symmetric step in the position or in one kind of mark. Returns the log ratio of the priors."""
    dimensions, log_ratio = canvas.dimensions, 0.0
    if move == NEW_POSITION:
        before = prior.intensity[cell_of(bell, canvas.shape)]
        for axis in range(3 - dimensions, 3):
            distance = 0.8 * step * bell[SIZE] ** (1 / dimensions)
            bell[axis] += distance * draw_normal(stream) / canvas.spacing[axis]
        cell = cell_of(bell, canvas.shape)
        return math.log(prior.intensity[cell] / before) if cell >= 0 else -math.inf
    if move == NEW_SIZE:
        before = log_mark_density(bell[SIZE], prior.size, prior.max_size)
        bell[SIZE] *= math.exp(5 * step * draw_normal(stream))
        return log_mark_density(bell[SIZE], prior.size, prior.max_size) - before
    if move == NEW_RATIO:
        for k in range(AXES, AXES + dimensions):
            jump = min(2 * step, prior.roundness**-0.5) * draw_normal(stream)
            log_ratio += prior.roundness * jump - bell[k] * math.expm1(jump)
            bell[k] *= math.exp(jump)
        return log_ratio
    for k in range(ANGLES, ANGLES + dimensions - 1):
        bell[k] += min(2.5 * step, 0.5) * draw_normal(stream)
        if abs(bell[k]) > math.pi / 4:
            return -math.inf
    return 0.0


@kernel
def change(stream: Stream, canvas: Canvas, prior: Prior, state: State, weight: float) -> None:
    """Section 4.3: lift one bell off the surface, update all that describes it, and put it back.

    The height follows each new shape so that height² × energy stays the same. That product is the bell's
    squared z, so it can also set the step without breaking the proposal's symmetry.
    """
    count, trial = state.used[0], state.trial
    own = int(draw_uniform(stream) * count)
    bell = state.bells[own]
    paint(canvas, bell, -1.0)
    pull, energy = measure(canvas, bell, weight)
    repulsion = log_repulsion(bell, state.bells, count, own, prior.repulsion)
    slack = prior.height**-2  # keeps the energy of a bell between voxels above 0
    for move in CHANGES:
        copy_bell(bell, trial)
        step = 1 / math.sqrt(9 + bell[HEIGHT] ** 2 * (energy + slack))
        log_ratio = _perturb(stream, canvas, prior, trial, move, step)
        new_pull, new_energy, new_repulsion = pull, energy, repulsion
        if log_ratio > -math.inf:
            set_form(trial, canvas.spacing, canvas.dimensions)
            new_pull, new_energy = measure(canvas, trial, weight)
            new_repulsion = log_repulsion(trial, state.bells, count, own, prior.repulsion)
            trial[HEIGHT] *= math.sqrt((energy + slack) / (new_energy + slack))
            log_ratio += _log_height(prior, trial[HEIGHT], new_pull, new_energy) + new_repulsion
            log_ratio -= _log_height(prior, bell[HEIGHT], pull, energy) + repulsion
        if accepts(stream, state.moves, move, log_ratio):
            copy_bell(trial, bell)
            pull, energy, repulsion = new_pull, new_energy, new_repulsion
        bell[HEIGHT] = _update_height(stream, prior, state.moves, bell[HEIGHT], pull, energy)
    paint(canvas, bell, 1.0)


@kernel
def _update_height(
    stream: Stream, prior: Prior, moves: Ints, height: float, pull: float, energy: float
) -> float:
    """A random walk on the log height. It reads no voxel."""
    step = 2.4 / math.sqrt(2 + max(pull, 0.0) ** 2 / (energy + prior.height**-2))
    proposed = height * math.exp(step * draw_normal(stream))
    log_ratio = _log_height(prior, proposed, pull, energy) - _log_height(prior, height, pull, energy)
    return proposed if accepts(stream, moves, NEW_HEIGHT, log_ratio) else height


@kernel
def update_bells(
    stream: Stream, canvas: Canvas, prior: Prior, births: Births, state: State, weight: float, jumps: int
) -> None:
    """`jumps` births or deaths, then as many changes as there are bells."""
    for _ in range(jumps):
        if draw_uniform(stream) < 0.5:
            birth(stream, canvas, prior, births, state, weight)
        else:
            death(stream, canvas, prior, births, state, weight)
    for _ in range(state.used[0]):
        change(stream, canvas, prior, state, weight)
