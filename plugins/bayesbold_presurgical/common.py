"""Small pieces that the chains share."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from bayesbold.plugin import ZMaps
from bayesbold.sampler import (
    BLOCK,
    Chain,
    Draw,
    Float32s,
    Graph,
    Lattice,
    Stream,
    draw_gamma,
    draw_normal,
    fill_normal,
    kernel,
    new_normals,
    sum_neighbours,
)
from bayesbold_presurgical.options import MapOptions, NoiseOptions

SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]], np.float32) * np.float32(0.5**0.5)
"""Its own inverse. It turns two maps of variance 1 and correlation ρ into independent ones, of 1 ± ρ."""


class ZMapChain(Chain):
    """A chain on a lattice in which every voxel has a neighbour."""

    def __init__(self, data: ZMaps, stream: Stream) -> None:
        self.stream = stream
        self.lattice = data.lattice
        self.graph = data.lattice.graph
        self.data = data.values


def draw_with_maps(effect: Float32s, scalars: Mapping[str, float], maps: Mapping[str, Float32s]) -> Draw:
    """Each of these maps is published, so each is checked."""
    return Draw(effect, scalars, maps, checked=tuple(maps))


class NoiseVariance:
    """τ², which all voxels share: inverse-gamma a priori, unless the user has fixed it."""

    def __init__(self, options: NoiseOptions, stream: Stream) -> None:
        self.options = options
        self.stream = stream
        self.value = options.noise_variance or dispersed(stream, 1.0)

    def update(self, data: Float32s, effects: Iterable[Float32s]) -> None:
        """The full conditional (4.6), given that each row of `data` is a row of `effects` plus noise."""
        if self.options.noise_variance is None:
            squares = sum(squared_distance(*rows) for rows in zip(data, effects, strict=True))
            self.value = draw_variance(self.stream, self.options, data.size, squares)

    @property
    def scalars(self) -> dict[str, float]:
        return {"log_noise_variance": math.log(self.value)}


def draw_variance(stream: Stream, options: MapOptions, count: int, squares: float) -> float:
    """A variance's full conditional, given the sum of `count` squared normals that have it."""
    return (options.variance_rate + squares / 2) / draw_gamma(stream, options.variance_shape + count / 2)


def dispersed(stream: Stream, typical: float) -> float:
    """A start for a variance."""
    return typical * math.exp(0.5 * draw_normal(stream))


def dispersed_fields(lattice: Lattice, data: Float32s, stream: Stream) -> Float32s:
    """(maps, voxels + 1): a start for each row of `data`, with the sentinel."""
    return np.array([lattice.new_field(row + new_normals(stream, row.size)) for row in data])


@kernel
def squared_distance(data: Float32s, field: Float32s) -> float:
    """Σ (data − field)², summed in float64."""
    total = 0.0
    for i in range(data.size):
        total += np.float64(data[i] - field[i]) ** 2
    return total


@kernel
def total_of(values: Float32s) -> float:
    """The sum, in float64."""
    total = 0.0
    for i in range(values.size):
        total += np.float64(values[i])
    return total


@kernel
def cross_roughness(graph: Graph, first: Float32s, second: Float32s) -> float:
    """Σ (aᵢ − aⱼ)(bᵢ − bⱼ) over neighbours."""
    size, total = np.uint32(graph.degree.size), 0.0
    steps = np.empty(size, np.float32)
    for axis in range(3):
        above = graph.neighbours[2 * axis + 1]
        for i in range(steps.size):
            steps[i] = (first[i] - first[above[i]]) * (second[i] - second[above[i]])
        # Apart from the gathers, this loop vectorises.
        for i in range(steps.size):
            total += np.float64(steps[i] * np.float32(above[i] != size))
    return total


@kernel
def find_departures(graph: Graph, field: Float32s, out: Float32s) -> None:
    """μᵢ − μ̃ᵢ, the distance from the neighbours' mean, for the first `out.size` voxels."""
    sum_neighbours(field, graph.neighbours, 0, out)
    degree = graph.degree
    for i in range(out.size):
        out[i] = field[i] - out[i] / degree[i]


@kernel
def update_towards_neighbours(
    stream: Stream,
    graph: Graph,
    field: Float32s,
    data: Float32s,
    weights: Float32s,
    noise_variances: Float32s,
    departures: Float32s,
) -> None:
    """Draw μᵢ ~ N(pᵢyᵢ + (1 − pᵢ)μ̃ᵢ, pᵢσᵢ²), equation (2.6), and store each μᵢ − μ̃ᵢ that results."""
    sums, noise = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    for colour in range(2):
        end = graph.colour_starts[colour + 1]
        for start in range(graph.colour_starts[colour], end, BLOCK):
            values, away = field[start : min(start + BLOCK, end)], departures[start:]
            degree, own = graph.degree[start:], data[start:]
            weight, variance = weights[start:], noise_variances[start:]
            sum_neighbours(field, graph.neighbours, start, sums[: values.size])
            fill_normal(stream, noise[: values.size])
            for i in range(values.size):
                around = sums[i] / degree[i]
                step = weight[i] * (own[i] - around) + np.sqrt(weight[i] * variance[i]) * noise[i]
                values[i], away[i] = around + step, step
    # The first colour's neighbours have moved since.
    find_departures(graph, field, departures[: graph.colour_starts[1]])


@kernel
def neighbour_means(graph: Graph, field: Float32s, start: int, stop: int) -> Float32s:
    """μ̃ᵢ for the voxels from `start` to `stop`."""
    degree = graph.degree[start:stop]
    means = np.empty_like(degree)
    sum_neighbours(field, graph.neighbours, start, means)
    for i in range(means.size):
        means[i] /= degree[i]
    return means
