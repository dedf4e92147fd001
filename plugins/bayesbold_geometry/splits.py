"""Split one bell in two, or merge two: moves that the paper lacks.

Without them a well-fitted bell can become two only by a birth that spoils the fit, and the number of bells
mixes slowly. A split shares the mass, height × size, as u to 1 − u, and pulls the position and the marks apart
about their weighted mean. It narrows both bells by as much as their distance widens their sum.
"""

import math

import numpy as np

from bayesbold.sampler import Floats, Stream, draw_gamma, draw_normal, draw_uniform, inline, kernel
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
from bayesbold_geometry.moves import MERGE, SPLIT, State, accepts, cell_of, copy_bell
from bayesbold_geometry.prior import Prior, log_mark_density, log_repulsion

MARKS = ANGLES + 2
FARTHEST = 60.0
"""Pairs with a larger squared, standardised gap are left alone by both moves, which saves measuring them."""


@inline
def _gap_sd(prior: Prior, dimensions: int, column: int) -> float:
    """About that of two draws from the prior; 0 for a column that is not pulled apart."""
    if 3 - dimensions <= column < 3 or column == SIZE:
        return 1.2
    if AXES <= column < AXES + dimensions:
        return math.sqrt(2 / prior.roundness)
    return 0.6 if ANGLES <= column < ANGLES + dimensions - 1 else 0.0


@inline
def _unit(size: float, dimensions: int) -> float:
    """About a round bell's sd, in millimetres: the unit of the gap between positions."""
    return float(0.5 * size ** (1 / dimensions))


@inline
def _widening(share: float, gap: Floats) -> float:
    return math.sqrt(1 + share * (1 - share) * (gap[0] ** 2 + gap[1] ** 2 + gap[2] ** 2))


@kernel
def _split(canvas: Canvas, parent: Floats, share: float, gap: Floats, child: Floats, side: float) -> None:
    """`side` is 1 for the child with this share of the mass, and −1 for the other."""
    own = share if side > 0 else 1 - share
    size, lever = parent[SIZE] / _widening(share, gap), side * (1 - own)
    copy_bell(parent, child)
    for axis in range(3):
        child[axis] += lever * gap[axis] * _unit(size, canvas.dimensions) / canvas.spacing[axis]
        child[AXES + axis] *= math.exp(lever * gap[AXES + axis])
    for k in range(ANGLES, MARKS):
        child[k] += lever * gap[k]
    child[SIZE] = size * math.exp(lever * gap[SIZE])
    child[HEIGHT] = own * parent[HEIGHT] * parent[SIZE] / child[SIZE]


@kernel
def _merge(canvas: Canvas, one: Floats, other: Floats, gap: Floats, parent: Floats) -> float:
    """The inverse of `_split`. Returns the share of the first."""
    mass = one[HEIGHT] * one[SIZE] + other[HEIGHT] * other[SIZE]
    share = one[HEIGHT] * one[SIZE] / mass
    copy_bell(other, parent)
    for k in range(SIZE, ANGLES):
        gap[k] = math.log(one[k] / other[k])
        parent[k] *= math.exp(share * gap[k])
    for axis in range(3):
        gap[axis] = (one[axis] - other[axis]) * canvas.spacing[axis] / _unit(parent[SIZE], canvas.dimensions)
        parent[axis] += share * (one[axis] - other[axis])
    for k in range(ANGLES, MARKS):
        gap[k] = one[k] - other[k]
        parent[k] += share * gap[k]
    parent[SIZE] *= _widening(share, gap)
    parent[HEIGHT] = mass / parent[SIZE]
    return float(share)


@kernel
def _log_prior(canvas: Canvas, prior: Prior, bell: Floats) -> float:
    """One bell's factor of (2), over its position, its angles and the logarithms of its other marks."""
    cell = cell_of(bell, canvas.shape)
    if cell < 0 or max(abs(bell[ANGLES]), abs(bell[ANGLES + 1])) > math.pi / 4:
        return -math.inf
    total = math.log(prior.intensity[cell]) + (canvas.dimensions - 1) * math.log(2 / math.pi)
    for k in range(AXES, AXES + canvas.dimensions):
        total += prior.roundness * math.log(bell[k]) - bell[k] - math.lgamma(prior.roundness)
    total += log_mark_density(bell[SIZE], prior.size, prior.max_size)
    return total + log_mark_density(bell[HEIGHT], prior.height, prior.max_height)


@kernel
def _log_split_ratio(
    canvas: Canvas, prior: Prior, trio: Floats, share: float, gap: Floats, scale: float
) -> float:
    """The priors and the Jacobian over the proposal. `trio` is the parent and its children."""
    unit = _unit(trio[0, SIZE] / _widening(share, gap), canvas.dimensions)
    total, squares = -math.log(6 * (share * (1 - share)) ** 2), 0.0
    for column in range(MARKS):
        sd = scale * _gap_sd(prior, canvas.dimensions, column)
        if sd > 0:
            squares += (gap[column] / sd) ** 2
            total += math.log(
                math.sqrt(2 * math.pi) * sd * (unit / canvas.spacing[column] if column < 3 else 1)
            )
    if squares > FARTHEST:
        return math.nan
    children = _log_prior(canvas, prior, trio[1]) + _log_prior(canvas, prior, trio[2])
    return total + squares / 2 + children - _log_prior(canvas, prior, trio[0])


@kernel
def _nearest(spacing: Floats, state: State, bell: Floats, own: int) -> tuple[int, float]:
    """The nearest bell of the same sign but for `own`, or −1, and its squared distance."""
    nearest, least = -1, math.inf
    for k in range(state.used[0]):
        if k != own and state.bells[k, SIGN] == bell[SIGN]:
            distance = _squared_distance(spacing, state.bells[k], bell)
            if distance < least:
                nearest, least = k, distance
    return nearest, least


@inline
def _squared_distance(spacing: Floats, one: Floats, other: Floats) -> float:
    total = 0.0
    for axis in range(3):
        total += ((one[axis] - other[axis]) * spacing[axis]) ** 2
    return total


@kernel
def _exchange(canvas: Canvas, prior: Prior, state: State, bell: Floats, own: int, weight: float) -> float:
    """Take out bell `own`, or append `bell` if `own` is the count.

    Returns the change in the log of the likelihood and the interactions.
    """
    count = state.used[0]
    amount = 1 if own == count else -1
    pull, energy = measure(canvas, bell, weight)
    change = amount * (bell[HEIGHT] * pull + log_repulsion(bell, state.bells, count, own, prior.repulsion))
    change -= bell[HEIGHT] ** 2 * energy / 2
    paint(canvas, bell, float(amount))
    copy_bell(bell if own == count else state.bells[count - 1], state.bells[own])
    state.used[0] += amount
    return float(change)


@kernel
def _restore(canvas: Canvas, state: State, old: Floats, new: Floats) -> None:
    """Undo a refused move, whose new bells are the last in the list."""
    for k in range(len(new)):
        paint(canvas, new[k], -1.0)
        state.used[0] -= 1
    for k in range(len(old)):
        paint(canvas, old[k], 1.0)
        copy_bell(old[k], state.bells[state.used[0]])
        state.used[0] += 1


@kernel
def split_or_merge(stream: Stream, canvas: Canvas, prior: Prior, state: State, weight: float) -> None:
    """A merge takes a random bell and its nearest neighbour, so a split must leave two such bells."""
    count, is_split = state.used[0], draw_uniform(stream) < 0.5
    if count == 0 or (is_split and count == len(state.bells)):
        return
    trio, gap = np.empty((3, COLUMNS)), np.zeros(MARKS)
    own, scale = int(draw_uniform(stream) * count), 0.4 + 0.8 * draw_uniform(stream)
    if is_split:
        copy_bell(state.bells[own], trio[0])
        share = draw_gamma(stream, 2.0)
        share /= share + draw_gamma(stream, 2.0)
        for column in range(MARKS):
            gap[column] = scale * _gap_sd(prior, canvas.dimensions, column) * draw_normal(stream)
        _split(canvas, trio[0], share, gap, trio[1], 1.0)
        _split(canvas, trio[0], share, gap, trio[2], -1.0)
        rival = _nearest(canvas.spacing, state, trio[1], own)[1]
        other, is_possible = -1, _squared_distance(canvas.spacing, trio[1], trio[2]) < rival
        old, new, log_ratio = trio[:1], trio[1:], math.log(count / (count + 1))
        log_ratio += _log_split_ratio(canvas, prior, trio, share, gap, scale)
    else:
        other = _nearest(canvas.spacing, state, state.bells[own], own)[0]
        copy_bell(state.bells[own], trio[1])
        copy_bell(state.bells[own if other < 0 else other], trio[2])
        share, is_possible = _merge(canvas, trio[1], trio[2], gap, trio[0]), other >= 0
        old, new, log_ratio = trio[1:], trio[:1], math.log(count / max(count - 1, 1))
        log_ratio -= _log_split_ratio(canvas, prior, trio, share, gap, scale)
    move = SPLIT if is_split else MERGE
    if not (is_possible and math.isfinite(log_ratio)):
        state.moves[0, move] += 1
        return
    # The later bell goes first, since the last bell of the list fills each hole.
    for index in (max(own, other), min(own, other)):
        if index >= 0:
            log_ratio += _exchange(canvas, prior, state, state.bells[index], index, weight)
    for k in range(len(new)):
        set_form(new[k], canvas.spacing, canvas.dimensions)
        log_ratio += _exchange(canvas, prior, state, new[k], state.used[0], weight)
    if not accepts(stream, state.moves, move, log_ratio):
        _restore(canvas, state, old, new)


@kernel
def update_pairs(
    stream: Stream, canvas: Canvas, prior: Prior, state: State, weight: float, moves: int
) -> None:
    """So many split or merge moves."""
    for _ in range(moves):
        split_or_merge(stream, canvas, prior, state, weight)
