"""Banded Gaussian algebra for many voxels at once. Voxels are the last axis, so the inner loops vectorise.

A band is (rows, width + 1, voxels), with band[r, k] = P[r, r − k]. Right-hand sides are (rows, columns,
voxels). All is float64: in float32 a stiff random walk loses its Cholesky factor.
"""

import numpy as np

from bayesbold.sampler import Floats, Stream, fill_normal, kernel


def aligned(values: Floats) -> Floats:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(values.size + 8)
    copy = buffer[-buffer.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


@kernel
def factorise(band: Floats) -> Floats:
    """Overwrite P with L, where P = LL' and the diagonal is stored as its reciprocal. Returns ln |P|."""
    rows, width, voxels = band.shape[0], band.shape[1] - 1, band.shape[2]
    log_determinant, product, value = np.zeros(voxels), np.ones(voxels), np.empty(voxels)
    for row in range(rows):
        reach = min(width, row)
        for k in range(reach, -1, -1):
            for v in range(voxels):
                value[v] = band[row, k, v]
            for j in range(k + 1, reach + 1):
                for v in range(voxels):
                    value[v] -= band[row, j, v] * band[row - k, j - k, v]
            if k:
                for v in range(voxels):
                    value[v] *= band[row - k, 0, v]
            else:
                for v in range(voxels):
                    product[v] *= value[v]
                    value[v] = 1.0 / np.sqrt(value[v])
            for v in range(voxels):
                band[row, k, v] = value[v]
        # One logarithm serves as many pivots as cannot overflow.
        if row % 16 == 15 or row == rows - 1:
            for v in range(voxels):
                log_determinant[v] += np.log(product[v])
                product[v] = 1.0
    return log_determinant


@kernel
def solve_triangle(factor: Floats, sides: Floats, transposed: bool) -> None:
    """Overwrite `sides` with L⁻¹·sides, or with L'⁻¹·sides."""
    rows, columns, voxels = sides.shape
    value = np.empty(voxels)
    for step in range(rows):
        row, reach = rows - 1 - step if transposed else step, min(factor.shape[1] - 1, step)
        for c in range(columns):
            for v in range(voxels):
                value[v] = sides[row, c, v]
            for k in range(1, reach, 2):
                near, far = (row + k, row + k + 1) if transposed else (row - k, row - k - 1)
                first, second = max(row, near), max(row, far)
                for v in range(voxels):
                    value[v] -= (
                        factor[first, k, v] * sides[near, c, v] + factor[second, k + 1, v] * sides[far, c, v]
                    )
            last = row + reach if transposed else row - reach
            holder, is_left = max(row, last), float(reach % 2)
            for v in range(voxels):
                value[v] = (value[v] - is_left * factor[holder, reach, v] * sides[last, c, v]) * factor[
                    row, 0, v
                ]
            for v in range(voxels):
                sides[row, c, v] = value[v]


def draw_banded(stream: Stream, factor: Floats, sides: Floats, first: int) -> None:
    """Turn L⁻¹h into P⁻¹h, and from column `first` on into a draw from N(P⁻¹h, P⁻¹) (Rue 2001)."""
    _add_noise(stream, sides.reshape(len(sides), -1), first * sides.shape[2])
    solve_triangle(factor, sides, True)


@kernel
def _add_noise(stream: Stream, values: Floats, first: int) -> None:
    rows, count = len(values), values.shape[1] - first
    noise = np.empty(rows * count, np.float32)
    fill_normal(stream, noise)
    for row in range(rows):
        noisy, normals = values[row, first:], noise[row * count :]
        for i in range(count):
            noisy[i] += normals[i]


@kernel
def multiply(band: Floats, values: Floats) -> Floats:
    """P·values."""
    rows, columns, voxels = values.shape
    out = np.zeros((rows, columns, voxels))
    for row in range(rows):
        for other in range(max(0, row + 1 - band.shape[1]), min(rows, row + band.shape[1])):
            holder, k = max(row, other), abs(row - other)
            for column in range(columns):
                for v in range(voxels):
                    out[row, column, v] += band[holder, k, v] * values[other, column, v]
    return out


@kernel
def symmetric_product(left: Floats, right: Floats) -> Floats:
    """left'·right for each voxel, (columns, columns, voxels), where that is known to be symmetric."""
    rows, columns, voxels = left.shape
    out = np.zeros((columns, columns, voxels))
    for r in range(0, rows, 4):
        for i in range(columns):
            for j in range(i + 1):
                # Four rows at a time spare three in four of the stores.
                if r + 4 <= rows:
                    for v in range(voxels):
                        pair = left[r, i, v] * right[r, j, v] + left[r + 1, i, v] * right[r + 1, j, v]
                        pair += left[r + 2, i, v] * right[r + 2, j, v]
                        out[i, j, v] += pair + left[r + 3, i, v] * right[r + 3, j, v]
                else:
                    for row in range(r, rows):
                        for v in range(voxels):
                            out[i, j, v] += left[row, i, v] * right[row, j, v]
    for i in range(columns):
        for j in range(i):
            for v in range(voxels):
                out[j, i, v] = out[i, j, v]
    return out


def combine_columns(values: Floats, weights: Floats) -> Floats:
    """values·weights for each voxel. The weights are (columns, results, voxels)."""
    out = aligned(np.broadcast_to(0.0, (len(values), *weights.shape[1:])))
    _add_combinations(values, aligned(weights), out)
    return out


@kernel
def _add_combinations(values: Floats, weights: Floats, out: Floats) -> None:
    rows, columns, voxels = values.shape
    for r in range(rows):
        for j in range(weights.shape[1]):
            for c in range(0, columns - 3, 4):
                for v in range(voxels):
                    pair = values[r, c, v] * weights[c, j, v] + values[r, c + 1, v] * weights[c + 1, j, v]
                    pair += values[r, c + 2, v] * weights[c + 2, j, v]
                    out[r, j, v] += pair + values[r, c + 3, v] * weights[c + 3, j, v]
            for c in range(columns - columns % 4, columns):
                for v in range(voxels):
                    out[r, j, v] += values[r, c, v] * weights[c, j, v]
