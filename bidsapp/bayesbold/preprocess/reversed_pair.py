"""The field that makes two EPIs of opposite phase encoding agree (Andersson et al. 2003).

Signal only moves along its line, so a corrected voxel holds the integral between its two displaced edges. The shifts
of the edges are cubic splines, fitted from coarse to fine.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from bayesbold.arrays import Float32s, Floats
from bayesbold.dataset.fieldmaps import Encoding
from bayesbold.dataset.images import Volume
from bayesbold.preprocess.interpolation import along_axes, resample_spline
from bayesbold.preprocess.mask import brain_mask
from bayesbold.preprocess.rigid import Aligner, can_align

LEVELS = ((6.0, 24.0, 2, 25), (3.0, 14.0, 2, 25), (1.5, 8.0, 1, 25))
"""The blur's sd and the knots' spacing in mm, the step between the lines that are used, and the iterations."""
STIFFNESS = 0.03
"""The weight of the shift's squared gradient, beside the squared mismatch in units of the brain's intensity."""


def field_of_pair(
    images: Sequence[Volume], encoding: Encoding, opposite_seconds: float
) -> tuple[Volume, Volume]:
    """The field and the corrected mean, on the first image's grid. `encoding` is the first's."""
    first, second = images
    order = [*(axis for axis in range(3) if axis != encoding.axis), encoding.axis]
    grid, brain = first.grid, brain_mask(first)
    sizes, unit = np.array(grid.voxel_size)[order], np.median(first.values[brain])
    # Shifts are the first image's, in voxels.
    scales, motion = (1.0, opposite_seconds / encoding.seconds), np.eye(4)
    lines = first.values.transpose(order) / unit
    shifts = np.zeros((*lines.shape[:2], lines.shape[2] + 1), np.float32)

    def as_volume(values: Float32s) -> Volume:
        return Volume(values.transpose(np.argsort(order)), grid)

    for level in LEVELS:
        pair = [lines, _matched(resample_spline(second, grid, motion).transpose(order), lines)]
        shifts += _improvement(pair, scales, shifts, sizes, level)
        corrected = [
            as_volume(_Lines(each).corrected(np.float32(scale) * shifts)[0])
            for each, scale in zip(pair, scales, strict=True)
        ]
        if level != LEVELS[-1] and can_align(grid):  # the head may have moved between the two
            motion = motion @ Aligner(corrected[0], brain).align(corrected[1])
    field = (shifts[..., 1:] + shifts[..., :-1]) / np.float32(2 * encoding.seconds)
    return as_volume(field), Volume(corrected[0].values + corrected[1].values, grid)


def _matched(lines: Float32s, target: Float32s) -> Float32s:
    """Distortion keeps each line's sum, so a difference there is one of gain or contrast."""
    wanted, own = (ndimage.gaussian_filter(np.nan_to_num(each).sum(axis=2), 2.0) for each in (target, lines))
    floor = 0.05 * wanted.max()
    gain = wanted.sum() / own.sum()
    scaled = lines * (gain * (wanted + floor) / (gain * own + floor))[..., None]
    return np.where(np.isnan(scaled), target, scaled).astype(np.float32)


class _Lines:
    """An image with its lines of phase encoding along the last axis."""

    def __init__(self, values: Float32s) -> None:
        self._length = values.shape[2]
        padded = np.pad(values, ((0, 0), (0, 0), (0, 1)))
        self._values, self._sums = padded.ravel(), (np.cumsum(padded, axis=2) - padded).ravel()
        self._starts = np.arange(0, padded.size, self._length + 1).reshape(*values.shape[:2], 1)

    def corrected(self, shifts: Float32s) -> tuple[Float32s, Float32s]:
        """The image between the shifted edges, and the intensity at each edge."""
        edges = np.arange(self._length + 1, dtype=np.float32) + shifts
        inside = edges.clip(0, self._length)
        voxels = np.floor(inside)
        at = self._starts + voxels.astype(np.intp)
        values = self._values[at]
        return np.diff(self._sums[at] + (inside - voxels) * values), values * (edges >= 0)


def _basis(length: int, spacing: float) -> Float32s:
    """(points, knots) of cubic B-splines; `spacing` is in voxels."""
    spacing = max(spacing, 1.5)
    distance = np.abs(np.arange(length)[:, None] / spacing - np.arange(-1, length / spacing + 2))
    basis: Float32s = (((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6).astype(np.float32)
    return basis


def _improvement(
    pair: Sequence[Float32s],
    scales: Sequence[float],
    start: Float32s,
    sizes: Floats,
    level: tuple[float, float, int, int],
) -> Float32s:
    """What one level adds to the shifts."""
    blur_mm, knots_mm, step, iterations = level
    whole = [_basis(length, knots_mm / size) for length, size in zip(start.shape, sizes, strict=True)]
    bases, shape = [whole[0][::step], whole[1][::step], whole[2]], [each.shape[1] for each in whole]
    first, second = (_Lines(ndimage.gaussian_filter(each, blur_mm / sizes)[::step, ::step]) for each in pair)
    stiffness = STIFFNESS * (sizes[2] / (sizes * (step, step, 1))) ** 2

    def cost(coefficients: Floats) -> tuple[float, Floats]:
        shifts = start[::step, ::step] + along_axes(bases, coefficients.reshape(shape).astype(np.float32))
        (one, one_edges), (other, other_edges) = (
            first.corrected(scales[0] * shifts),
            second.corrected(scales[1] * shifts),
        )
        mismatch = one - other
        total = float(np.vdot(mismatch, mismatch))
        zero = np.float32(0)
        slope = -np.diff(mismatch, prepend=zero, append=zero) * (
            scales[0] * one_edges - scales[1] * other_edges
        )
        for axis, weight in enumerate(stiffness.tolist()):
            change = np.diff(shifts, axis=axis)
            total += weight * float(np.vdot(change, change))
            slope -= weight * np.diff(change, axis=axis, prepend=zero, append=zero)
        return total / 2, along_axes([each.T for each in bases], slope).ravel().astype(float)

    from scipy.optimize import minimize  # slow to import, and most runs have no pair

    found = minimize(
        cost, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", options={"maxiter": iterations}
    )
    return along_axes(whole, found.x.reshape(shape).astype(np.float32))
