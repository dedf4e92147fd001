"""Fields with a CAR prior and a likelihood that is not Gaussian: log variances (2.4) and correlations (3.9).

A likelihood is given as a cost, its negative logarithm.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bayesbold.sampler import (
    TUNING_INTERVAL,
    Float32s,
    Graph,
    Lattice,
    StepSizes,
    Stream,
    draw_normal,
    draw_uniform,
    fast_exp,
    fast_log,
    fill_normal,
    fill_uniform,
    kernel,
    new_normals,
    sum_neighbours,
)
from bayesbold_presurgical.common import cross_roughness, dispersed, draw_variance, neighbour_means, total_of
from bayesbold_presurgical.options import MapOptions

f32 = np.float32
RELAXATION = -0.98
LARGEST_ETA = 5.0
"""Beyond it, single precision cannot tell tanh η from 1."""
EVERYWHERE = slice(None)
Cost = Callable[[Float32s, slice], Float32s]
"""Each voxel's cost, for values that stand in that slice of the lattice."""


class SmoothField:
    """hᵢ | rest ~ N(mean of the neighbours, variance / their number), with an inverse-gamma variance."""

    def __init__(self, lattice: Lattice, options: MapOptions, stream: Stream, level: float, variance: float):
        self.lattice, self.options, self.stream = lattice, options, stream
        self.variance = dispersed(stream, variance)
        self.field = lattice.new_field(level + (self.variance / 6) ** 0.5 * new_normals(stream, lattice.size))
        self.values = self.field[:-1]
        self.colours = colour_slices(lattice)
        self.steps = StepSizes(2, 2 / lattice.size**0.5)
        self.is_costly = False
        """Set it where the likelihood is slow to evaluate: stretches and shifts then take turns."""
        self.is_fixed = False
        self._walks = False

    def fix_variance(self, variance: float | None) -> None:
        """None leaves it to be learned."""
        if variance:
            self.values[:] = _stretched(self.values, (variance / self.variance) ** 0.5, 0.0)
            self.variance, self.is_fixed = variance, True

    def update(self, cost: Cost) -> None:
        """Update the field and its variance, where each voxel has a likelihood of its own."""
        costs = cost(self.values, EVERYWHERE)
        for part in self.colours:
            proposal, log_ratio = self.propose(part)
            accept(self.stream, self.values[part], costs[part], proposal, cost(proposal, part), log_ratio)
        self.update_as_a_whole(total_of(costs), lambda values: total_of(cost(values, EVERYWHERE)))

    def propose(self, part: slice) -> tuple[Float32s, Float32s]:
        """New values for one colour, and each one's log acceptance ratio without the likelihood.

        Sweeps take turns: a draw from the prior is nearly always accepted, but strands a voxel whose data
        hold it far out in the prior's tail, which a random walk does not.
        """
        graph = self.lattice.graph
        return _propose(self.stream, graph, self.field, self.variance, part.start, part.stop, self._walks)

    def reflect(self, part: slice) -> Float32s:
        """Over-relaxed values for one colour. The prior cancels from their ratio, and broad modes move faster."""
        centre = neighbour_means(self.lattice.graph, self.field, part.start, part.stop)
        sd = np.sqrt(f32(self.variance * (1 - RELAXATION**2)) / self.lattice.graph.degree[part])
        proposal: Float32s = centre + f32(RELAXATION) * (self.values[part] - centre)
        proposal += sd * new_normals(self.stream, centre.size)
        return proposal

    def update_as_a_whole(self, cost: float, cost_of: Callable[[Float32s], float]) -> float:
        """Draw the variance (2.3.1), stretch the field along with it, and shift the field.

        The field pins its variance to a few parts in a thousand, so Gibbs steps alone would need tens of
        thousands of sweeps. `cost` is the present values' `cost_of`, and the new one is returned.
        """
        lattice, options = self.lattice, self.options
        self._walks = not self._walks
        moves = [int(self._walks)] if self.is_costly else [0, 1]
        if self.is_fixed:
            moves = [move for move in moves if move]
        else:
            roughness = cross_roughness(lattice.graph, self.field, self.field)
            self.variance = draw_variance(self.stream, options, lattice.rank, roughness)
        for move in moves:
            step = float(self.steps.values[move]) * draw_normal(self.stream)
            stretch, shift = (math.exp(step), 0.0) if move == 0 else (1.0, step)
            proposal = _stretched(self.values, stretch, shift)
            new_cost = cost_of(proposal)
            # The Jacobian has a power for each voxel but one; the CAR prior takes back its rank.
            power = lattice.size - 1 - lattice.rank - 2 * options.variance_shape
            log_prior = power * math.log(stretch) - options.variance_rate / self.variance * (stretch**-2 - 1)
            if math.log(draw_uniform(self.stream)) < cost - new_cost + log_prior:
                self.values[:], cost = proposal, new_cost
                self.variance *= stretch**2
                self.steps.accepted[move] += 1
        return cost

    def tune(self) -> None:
        self.steps.tune(TUNING_INTERVAL // 2 if self.is_costly else TUNING_INTERVAL)


class LogVariances(SmoothField):
    """The thesis leaves each component's level flat, which is improper on a small island.

    So a component's voxels share one inverse-gamma prior: each has `shapes` and `rates` of it.
    """

    def __init__(
        self, lattice: Lattice, options: MapOptions, stream: Stream, typical: float, variance: float = 0.2
    ) -> None:
        super().__init__(lattice, options, stream, math.log(dispersed(stream, typical)), variance)
        share = (1 / np.bincount(lattice.components)[lattice.components]).astype(f32)
        self.shapes, self.rates = options.variance_shape * share, options.variance_rate * share

    def update_given_squares(self, count: int, squares: Float32s) -> None:
        """Equation (2.10): each voxel has `count` normals of its variance, with this sum of squares."""
        shapes, rates = self.shapes + f32(count / 2), self.rates + f32(0.5) * squares
        self.update(lambda values, part: variance_cost(values, shapes[part], rates[part]))


class Correlations(SmoothField):
    """A smooth field of correlations between two maps.

    With a fixed `roughness`, the field is η = atanh ρ. With None, it is ρ itself, truncated as in the thesis.
    """

    def __init__(
        self, lattice: Lattice, options: MapOptions, stream: Stream, roughness: float | None
    ) -> None:
        super().__init__(lattice, options, stream, 0.1 + 0.4 * draw_uniform(stream), 0.05)
        np.clip(self.values, -0.9, 0.9, out=self.values)
        self.fix_variance(roughness)
        self.is_bounded = roughness is None
        self.shares = (1 / np.bincount(lattice.components)[lattice.components]).astype(f32)
        """Each voxel's share of its component."""

    def correlations_of(self, values: Float32s) -> Float32s:
        """ρ, for these values of the field."""
        return values.copy() if self.is_bounded else np.tanh(values)

    def level_costs(self, values: Float32s, part: slice = EVERYWHERE) -> Float32s:
        """A flat level of η is improper, so a component's voxels share one uniform prior on ρ."""
        return np.zeros_like(values) if self.is_bounded else _level_costs(values, self.shares[part])


@kernel
def _level_costs(etas: Float32s, shares: Float32s) -> Float32s:
    """share · ln(cosh² η)."""
    costs = np.empty_like(etas)
    for i in range(etas.size):
        size = abs(etas[i])
        cost = f32(2) * shares[i] * (size + fast_log(f32(0.5) + f32(0.5) * fast_exp(f32(-2) * size)))
        costs[i] = cost if size <= f32(LARGEST_ETA) else f32(1e30)
    return costs


def colour_slices(lattice: Lattice) -> list[slice]:
    """The voxels of each colour."""
    return [slice(start, stop) for start, stop in pairwise(lattice.graph.colour_starts.tolist())]


@kernel
def variance_cost(logs: Float32s, shapes: Float32s, rates: Float32s) -> Float32s:
    """−ln of an inverse-gamma density, as a density of the variance's logarithm."""
    costs = np.empty_like(logs)
    for i in range(logs.size):
        costs[i] = shapes[i] * logs[i] + rates[i] * fast_exp(-logs[i])
    return costs


@kernel
def exponential(logs: Float32s, power: float) -> Float32s:
    """exp(power·logs)."""
    values = np.empty_like(logs)
    for i in range(logs.size):
        values[i] = fast_exp(f32(power) * logs[i])
    return values


@kernel
def log_uniforms(stream: Stream, count: int) -> Float32s:
    """For `count` Metropolis tests."""
    values = np.empty(count, f32)
    fill_uniform(stream, values)
    for i in range(count):
        values[i] = fast_log(values[i])
    return values


@kernel
def accept(
    stream: Stream,
    values: Float32s,
    costs: Float32s,
    proposal: Float32s,
    new_costs: Float32s,
    log_ratio: Float32s,
) -> None:
    """A Metropolis-Hastings step for each voxel, which keeps `costs` in step with `values`."""
    bars = log_uniforms(stream, values.size)
    for i in range(values.size):
        value, cost, new_value, new_cost = values[i], costs[i], proposal[i], new_costs[i]
        moves = bars[i] < log_ratio[i] + cost - new_cost
        values[i], costs[i] = new_value if moves else value, new_cost if moves else cost


@kernel
def _propose(
    stream: Stream, graph: Graph, field: Float32s, variance: float, start: int, stop: int, walks: bool
) -> tuple[Float32s, Float32s]:
    values, degree = field[start:stop], graph.degree[start:stop]
    proposal, log_ratio = np.empty_like(values), np.empty_like(values)
    sum_neighbours(field, graph.neighbours, start, log_ratio)
    fill_normal(stream, proposal)
    walk = f32(walks)
    for i in range(values.size):
        centre, precision = log_ratio[i] / degree[i], degree[i] * f32(1 / variance)
        old = values[i] - centre
        new = walk * old + (f32(1) + walk) * proposal[i] / np.sqrt(precision)
        proposal[i], log_ratio[i] = centre + new, walk * f32(0.5) * precision * (old * old - new * new)
    return proposal, log_ratio


@kernel
def _stretched(values: Float32s, stretch: float, shift: float) -> Float32s:
    """Stretched about their mean, then shifted."""
    offset = f32(shift + (1 - stretch) * total_of(values) / values.size)
    moved = np.empty_like(values)
    for i in range(values.size):
        moved[i] = f32(stretch) * values[i] + offset
    return moved
