"""Exact Pólya-Gamma draws by an alternating series, and the logit field's Gibbs step that rests on them."""

import math

import numpy as np

from bayesbold.sampler import Float32s, Floats, Stream, draw_normal, draw_uniform, kernel
from bayesbold_selection.moves import mode_precision
from bayesbold_selection.options import Priors
from bayesbold_selection.parcels import Parcels, basis_of

CUT = 0.64
"""The proposal is an inverse Gaussian below it and an exponential above it."""


@kernel
def _term(number: int, value: float) -> float:
    """A term of the series for the density of 4·PG(1, 0), over the first term."""
    decay = 2.0 / value if value <= CUT else math.pi**2 * value / 2.0
    return (2 * number + 1) * math.exp(-decay * number * (number + 1))


@kernel
def _draw_below_cut(stream: Stream, tilt: float) -> float:
    """An inverse Gaussian of mean 1/tilt and shape 1, truncated to (0, CUT)."""
    while tilt * CUT < 1.0:
        excess = -math.log(draw_uniform(stream))
        value = CUT / (1.0 + CUT * excess) ** 2
        if -2.0 * math.log(draw_uniform(stream)) > CUT * excess**2 + tilt**2 * value:
            return value
    while True:
        half_square = draw_normal(stream) ** 2 / 2.0
        reciprocal = tilt + half_square + math.sqrt(half_square * (half_square + 2.0 * tilt))
        is_smaller = draw_uniform(stream) * (reciprocal + tilt) <= reciprocal
        value = 1.0 / reciprocal if is_smaller else reciprocal / tilt**2
        if value < CUT:
            return value


@kernel
def draw_polya_gamma(stream: Stream, logit: float) -> float:
    """PG(1, logit). NaN unless the logit is finite."""
    if not abs(logit) < math.inf:
        return math.nan
    tilt = abs(logit) / 2.0
    rate = math.pi**2 / 8.0 + tilt**2 / 2.0
    # The masses of the proposal's two parts, both times exp(tilt).
    above = math.pi / (2.0 * rate) * math.exp(tilt - rate * CUT)
    below = math.erfc((1.0 - CUT * tilt) / math.sqrt(2.0 * CUT))
    below += math.exp(min(2.0 * tilt, 700.0)) * math.erfc((1.0 + CUT * tilt) / math.sqrt(2.0 * CUT))
    while True:
        if draw_uniform(stream) * (above + below) < above:
            value = CUT - math.log(draw_uniform(stream)) / rate
        else:
            value = _draw_below_cut(stream, tilt)
        level, bound, number = draw_uniform(stream), 1.0, 1
        while level <= bound:
            bound -= _term(number, value)
            if level <= bound:
                return value / 4.0
            bound += _term(number + 1, value)
            number += 2


@kernel
def _draw_gaussian(stream: Stream, precision: Floats, linear: Floats) -> None:
    """Overwrite `linear` with a draw from N(precision⁻¹·linear, precision⁻¹), by Cholesky's factor."""
    for row in range(linear.size):
        for column in range(row + 1):
            rest = precision[row, column]
            for earlier in range(column):
                rest -= precision[row, earlier] * precision[column, earlier]
            precision[row, column] = rest / precision[column, column] if column < row else math.sqrt(rest)
        for column in range(row):
            linear[row] -= precision[row, column] * linear[column]
        linear[row] /= precision[row, row]
    for row in range(linear.size - 1, -1, -1):
        linear[row] = (linear[row] + draw_normal(stream)) / precision[row, row]
        for column in range(row):
            linear[column] -= precision[row, column] * linear[row]


@kernel
def draw_logit_fields(
    stream: Stream,
    parcels: Parcels,
    priors: Priors,
    offsets: Float32s,
    included: Float32s,
    precisions: Floats,
    fields: Float32s,
) -> None:
    """Each parcel's φ given γ, which is Gaussian once each voxel has a weight from PG(1, α + m'φ)."""
    for parcel in range(parcels.sizes.size):
        basis, size = basis_of(parcels, parcel), parcels.sizes[parcel]
        start, first, count = parcels.slot_starts[parcel], parcels.mode_starts[parcel], len(basis)
        spatial = np.dot(fields[first : first + count], basis)
        weighted, linear = np.empty((size, count)), np.zeros(count)
        for voxel in range(size):
            offset = np.float64(offsets[start + voxel])
            weight = draw_polya_gamma(stream, offset + spatial[voxel])
            root, response = math.sqrt(weight), included[start + voxel] - 0.5 - weight * offset
            for mode in range(count):
                weighted[voxel, mode] = root * basis[mode, voxel]
                linear[mode] += response * basis[mode, voxel]
        precision = np.dot(weighted.T, weighted)
        for mode in range(count):
            roughness = parcels.roughness[first + mode]
            precision[mode, mode] += mode_precision(roughness, precisions[parcel], size, priors)
        _draw_gaussian(stream, precision, linear)
        for mode in range(count):
            fields[first + mode] = linear[mode]
