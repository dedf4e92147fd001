"""A curve as coefficients c of a basis, with the trend and the constants integrated out:

p(y, σ² | c) ∝ σ^−2(shape + 1) exp(−[rate − c'·score + c'·information·c / 2] / σ²).

`fields` is (terms, voxels + 1): each coefficient as a field.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesbold.sampler import Array, Float32s, Floats, Sampler, Stream, fill_gamma, kernel
from bayesbold_spatiotemporal.common import NoiseOptions
from bayesbold_spatiotemporal.deviance import SeriesDeviance
from bayesbold_spatiotemporal.run import Run

f32 = np.float32
_CHUNK = 1024


class Reduced(NamedTuple):
    """Each voxel's likelihood for the coefficients of its curve."""

    information: Float32s
    """(terms, terms, voxels)."""
    score: Float32s
    rate: Float32s
    shape: float


def reduce(
    run: Run, basis: Floats, trend_stiffness: Floats, options: NoiseOptions, sampler: Sampler
) -> Reduced:
    """Integrate out the trend and the constant regressors."""
    terms, size = basis.shape[1], run.lattice.size
    information, with_signal = np.empty((terms, terms, size), f32), np.empty((terms + 1, size), f32)

    def work(voxels: slice, _: Stream) -> None:
        given = run.with_effect_basis(voxels, basis).given(trend_stiffness[voxels])
        products = given.products.transpose(1, 2, 0)
        information[..., voxels], with_signal[:, voxels] = products[1:, 1:], products[0]

    run.for_blocks(work, sampler, "integrating out the trend")
    rate = options.noise_rate + np.maximum(with_signal[0], 0) / 2
    shape = options.noise_shape + (run.frames - 2 - run.constants) / 2
    return Reduced(information, with_signal[1:], rate, shape)


@kernel
def condition(
    data: Reduced,
    fields: Float32s,
    noise_precision: Float32s,
    term: int,
    ridge: np.float32,
    mean: Float32s,
    precision: Float32s,
) -> None:
    """One coefficient's likelihood given the others, times N(0, 1/ridge)."""
    score, own = data.score[term], data.information[term, term]
    for i in range(mean.size):
        mean[i] = score[i]
    for other in range(len(fields)):
        if other != term:
            shared, values = data.information[max(term, other), min(term, other)], fields[other]
            for i in range(mean.size):
                mean[i] -= shared[i] * values[i]
    for i in range(mean.size):
        precision[i] = own[i] * noise_precision[i] + ridge
        mean[i] *= noise_precision[i] / precision[i]


@kernel
def update_noise(
    stream: Stream, data: Reduced, fields: Float32s, first: int, out: Float32s
) -> tuple[float, float]:
    """Draw each 1/σ². Returns the log-likelihood's curvature and gradient in the scale of `fields[first:]`."""
    fill_gamma(stream, np.full(out.size, data.shape, f32), out)
    curvature = gradient = 0.0
    for start in range(0, out.size, _CHUNK):
        precision = out[start : start + _CHUNK]
        # Each voxel's exponent is a quadratic in that scale: these are its coefficients.
        powers = np.zeros((3, precision.size), f32)
        for term in range(len(fields)):
            values, score, sums = fields[term, start:], data.score[term, start:], powers[int(term >= first)]
            for i in range(precision.size):
                sums[i] -= score[i] * values[i]
            for other in range(term + 1):
                shared, others = data.information[term, other, start:], fields[other, start:]
                sums, share = (
                    powers[int(term >= first) + int(other >= first)],
                    f32(0.5 if other == term else 1),
                )
                for i in range(precision.size):
                    sums[i] += share * shared[i] * values[i] * others[i]
        rate = data.rate[start:]
        for i in range(precision.size):
            precision[i] /= max(rate[i] + powers[0, i] + powers[1, i] + powers[2, i], f32(1e-6) * rate[i])
            curvature += 2.0 * precision[i] * powers[2, i]
            gradient -= precision[i] * (powers[1, i] + 2.0 * powers[2, i])
    return curvature, gradient


@kernel
def sum_of_squares(values: Float32s) -> float:
    """Summed in float64."""
    total = 0.0
    for i in range(values.size):
        total += np.float64(values[i]) ** 2
    return total


def moment_count(terms: int) -> int:
    """The rows of an array of moments: the lower triangle of cc' row by row, and then c."""
    return terms * (terms + 3) // 2


@kernel
def add_moments(fields: Float32s, centres: Float32s, sums: Float32s) -> None:
    """Of the fields less their `centres`, without which single precision would not do."""
    terms, size = len(fields), sums.shape[1]
    for term in range(terms):
        values, centre, total = fields[term], centres[term], sums[len(sums) - terms + term]
        for i in range(size):
            total[i] += values[i] - centre[i]
        for other in range(term + 1):
            others, other_centre, total = fields[other], centres[other], sums[term * (term + 1) // 2 + other]
            for i in range(size):
                total[i] += (values[i] - centre[i]) * (others[i] - other_centre[i])


def mean_and_covariance(moments: Floats, terms: int) -> tuple[Floats, Floats]:
    """From an array of moments. The covariance is a lower triangle, row by row."""
    rows, columns = np.tril_indices(terms)
    mean = moments[-terms:]
    return mean, moments[:-terms] - mean[rows] * mean[columns]


def curve_moments(basis: Floats, mean: Floats, covariance: Floats) -> Floats:
    """b's mean and sd, (2, time, voxels), from those of its coefficients."""
    rows, columns = np.tril_indices(basis.shape[1])
    pairs = basis[:, rows] * basis[:, columns] * np.where(rows == columns, 1, 2)
    return np.array([basis @ mean, np.sqrt(np.maximum(pairs @ covariance, 0))], f32)


def deviance(
    run: Run, basis: Floats, trend_stiffness: Floats, states: list[Array], sampler: Sampler
) -> dict[str, Any]:
    """Complete each state of c and 1/σ² with a banded draw of the trend and the constants."""
    fields, noise_variance = states[0][..., :-1], 1 / states[1]
    found = SeriesDeviance(run.frames, noise_variance)

    def work(voxels: slice, stream: Stream) -> None:
        trend, stiffness = run.with_effect_basis(voxels, basis), trend_stiffness[voxels]
        mixtures, normals = found.start(voxels, fields[..., voxels], stream, run.constants)
        constants = trend.given(stiffness).constants(mixtures, normals)
        found.add(
            voxels,
            stream,
            trend,
            np.tile(stiffness, (len(fields), 1)),
            np.concatenate([-constants, mixtures]),
        )

    run.for_blocks(work, sampler, "the deviance")
    return found.details()
