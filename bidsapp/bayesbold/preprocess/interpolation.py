"""Samples a volume at points moved by a matrix. Volumes are in Fortran order, as NIfTI stores them."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Float32s, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.sampler import inline, kernel

f32 = np.float32


@inline
def _moved(matrix: Floats, axis: int, points: Float32s, i: int) -> float:
    row = matrix[axis]
    return float(row[0] * points[i, 0] + row[1] * points[i, 1] + row[2] * points[i, 2] + row[3])


@kernel
def sample_linear(
    volume: Float32s, matrix: Floats, points: Float32s, values: Floats, weights: Floats
) -> None:
    """Trilinear values, and weights that fade to 0 over the outermost voxel of the field of view."""
    nx, ny, nz = volume.shape
    for i in range(points.shape[0]):
        x, y, z = _moved(matrix, 0, points, i), _moved(matrix, 1, points, i), _moved(matrix, 2, points, i)
        margin = min(x, nx - 1 - x, y, ny - 1 - y, z, nz - 1 - z)
        if not margin > 0:
            values[i] = weights[i] = 0.0
            continue
        a, b, c = np.uint32(x), np.uint32(y), np.uint32(z)
        x, y, z = x - a, y - b, z - c
        a1, b1, c1 = np.uint32(a + 1), np.uint32(b + 1), np.uint32(c + 1)
        lower = (1 - y) * ((1 - x) * volume[a, b, c] + x * volume[a1, b, c])
        lower += y * ((1 - x) * volume[a, b1, c] + x * volume[a1, b1, c])
        upper = (1 - y) * ((1 - x) * volume[a, b, c1] + x * volume[a1, b, c1])
        upper += y * ((1 - x) * volume[a, b1, c1] + x * volume[a1, b1, c1])
        values[i], weights[i] = (1 - z) * lower + z * upper, min(margin, 1.0)


def along_axes(matrices: Sequence[Float32s], values: Float32s) -> Float32s:
    """Each axis times its matrix. For a volume, that is several times as fast as scipy's filters."""
    result: Float32s = np.tensordot(matrices[0], matrices[1] @ (values @ matrices[2].T), 1)
    return result


@functools.lru_cache(maxsize=32)
def _prefilter(length: int) -> Float32s:
    """From a line's values to its spline coefficients, padded by two at each end."""
    matrix = np.pad(
        ndimage.spline_filter1d(np.eye(length), axis=0, mode="mirror"), ((2, 2), (0, 0)), "reflect"
    )
    # Subnormal numbers are slow.
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(f32)


def sample_spline(volume: Float32s, matrix: Floats, points: Float32s) -> Float32s:
    """Cubic B-spline values; NaN more than half a voxel outside the field of view."""
    coefficients = along_axes(
        [_prefilter(length) for length in volume.shape[::-1]], volume.T.astype(f32, copy=False)
    )
    values = np.empty(len(points), f32)
    _evaluate_spline(coefficients, matrix, points, values)
    return values


def resample_spline(volume: Volume, grid: Grid, matrix: Floats) -> Float32s:
    """`matrix` takes the grid's world to the volume's."""
    points = np.ascontiguousarray(np.indices(grid.shape, f32).reshape(3, -1).T)
    return sample_spline(
        volume.values, np.linalg.inv(volume.grid.affine) @ matrix @ grid.affine, points
    ).reshape(grid.shape)


@inline
def _basis(position: float) -> tuple[np.uint32, tuple[f32, f32, f32, f32]]:
    """The first of the four padded coefficients that reach a position, and their weights."""
    first = np.uint32(position + 1.0)
    t = f32(position + 1.0 - first)
    s = f32(1) - t
    sixth, middle, half = f32(1 / 6), f32(2 / 3), f32(0.5)
    return first, (
        sixth * s * s * s,
        middle - t * t * (f32(1) - half * t),
        middle - s * s * (f32(1) - half * s),
        sixth * t * t * t,
    )


@kernel
def _evaluate_spline(padded: Float32s, matrix: Floats, points: Float32s, values: Float32s) -> None:
    nz, ny, nx = padded.shape
    flat = padded.ravel()
    for i in range(points.shape[0]):
        x, y, z = _moved(matrix, 0, points, i), _moved(matrix, 1, points, i), _moved(matrix, 2, points, i)
        if not min(x, nx - 5 - x, y, ny - 5 - y, z, nz - 5 - z) >= -0.5:
            values[i] = np.nan
            continue
        (a, along_x), (b, along_y), (c, along_z) = _basis(x), _basis(y), _basis(z)
        total = f32(0)
        for k in range(4):
            for j in range(4):
                at = ((c + k) * ny + b + j) * nx + a
                row = along_x[0] * flat[np.uint64(at)] + along_x[1] * flat[np.uint64(at + 1)]
                row += along_x[2] * flat[np.uint64(at + 2)] + along_x[3] * flat[np.uint64(at + 3)]
                total += along_z[k] * along_y[j] * row
        values[i] = total
