"""A bell, equation (1) and section 6.5, and what it does to the voxels under it.

A bell is a row of numbers. It is Gaussian down to 1/64 of its height, and tapers to 0 at 1/128.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesbold.sampler import Float32s, Floats, Ints, fast_exp, inline, kernel

f32, u64 = np.float32, np.uint64
# The position comes first, in voxels. The paper's ratios r are the three AXES over their sum.
SIGN, HEIGHT, SIZE, AXES, ANGLES = 3, 4, 5, 6, 9
# The bell is exp(−x'Fx). F and its inverse follow from the marks, and are stored in 3 × 3 columns each.
FORM, SPREAD, COLUMNS = 11, 20, 29
CUTOFF = 1 / 128
# Rows of `Canvas.layers`, after the four taps of the noise. The positive surface precedes the negative.
RESIDUAL, SEPARATION, SURFACES, LAYERS = 4, 5, 6, 8


class Canvas(NamedTuple):
    """The box of cells on which bells are drawn, with its running residual."""

    shape: Ints
    spacing: Floats
    dimensions: int
    layers: Float32s
    """(LAYERS, cells). The residual is whitened; the separation is α of section 6.3."""
    patch: Float32s
    """The bell last drawn, at unit height, with one more layer of voxels on each low side."""
    box: Ints
    """Where it lies: the low corner, and the extent."""


@kernel
def set_form(bell: Floats, spacing: Floats, dimensions: int) -> None:
    """Work out F from the size, the axes and the angles."""
    if dimensions == 2:
        scale = math.sqrt(bell[SIZE] / (math.pi * bell[AXES] * bell[AXES + 1]))
    else:
        scale = (0.75 * bell[SIZE] / (math.pi * bell[AXES] * bell[AXES + 1] * bell[AXES + 2])) ** (1 / 3)
    cos1, sin1 = math.cos(bell[ANGLES]), math.sin(bell[ANGLES])
    cos2, sin2 = math.cos(bell[ANGLES + 1]), math.sin(bell[ANGLES + 1])
    # The rows of the paper's rotation, in the grid's order (z, y, x).
    rotation = ((-cos1 * sin2, -sin1, cos1 * cos2), (-sin1 * sin2, cos1, sin1 * cos2), (cos2, 0.0, sin2))
    for column in range(FORM, COLUMNS):
        bell[column] = 0.0
    for k in range(3):
        radius = scale * bell[AXES + k] if k < dimensions else 0.1 * spacing[0]
        steepness = math.log(2.0) / radius**2
        for i in range(3):
            for j in range(3):
                product, area = rotation[k][i] * rotation[k][j], spacing[i] * spacing[j]
                bell[FORM + 3 * i + j] += product * (steepness * area)
                bell[SPREAD + 3 * i + j] += product / (steepness * area)


@kernel
def draw_patch(canvas: Canvas, bell: Floats) -> None:
    """Put one bell's values into the canvas's patch, and its extent into the box."""
    box, patch = canvas.box, canvas.patch
    for axis in range(3):
        reach = math.sqrt(-math.log(CUTOFF) * bell[SPREAD + 4 * axis])
        box[axis] = max(0, math.ceil(bell[axis] - reach))
        # Whitening carries the bell one voxel further up each axis.
        box[3 + axis] = min(canvas.shape[axis], math.floor(bell[axis] + reach) + 2) - box[axis]
    length, start, curve = box[5] + 1, box[2] - 1 - bell[2], f32(bell[FORM + 8])
    plane, at = (box[4] + 1) * length, 0
    # Two spare planes hold the exponent within a plane and its slope across planes, so that loops are long.
    exponent, slope = patch[patch.size - plane :], patch[patch.size - 2 * plane :]
    for j in range(box[4] + 1):
        y = box[1] - 1 + j - bell[1]
        level, tilt = f32(bell[FORM + 4] * y * y), f32(2 * bell[FORM + 5] * y)
        lean, turn = f32(2 * bell[FORM + 1] * y), f32(2 * bell[FORM + 2])
        for k in range(length):
            x = f32(start) + f32(k)
            exponent[u64(at + k)], slope[u64(at + k)] = level + x * (tilt + x * curve), lean + turn * x
        at += length
    for i in range(box[3] + 1):
        z = f32(box[0] - 1 + i - bell[0])
        level = f32(bell[FORM]) * z * z
        for k in range(plane):
            patch[u64(i * plane + k)] = min(level + exponent[k] + z * slope[k], f32(10))
    for k in range((box[3] + 1) * plane):
        value = fast_exp(-patch[k])
        patch[k] = max(f32(0), min(value, f32(2) * (value - f32(CUTOFF))))


@inline
def _row_starts(shape: Ints, box: Ints, i: int, j: int) -> tuple[int, int]:
    """Where a row of the box starts in the layers, and in the patch."""
    cell = ((box[0] + i) * shape[1] + box[1] + j) * shape[2] + box[2]
    return cell, ((i + 1) * (box[4] + 1) + j + 1) * (box[5] + 1) + 1


@inline
def _whitened(layers: Float32s, patch: Float32s, cell: int, at: int, row: int, plane: int) -> np.float32:
    here = u64(cell)
    return f32(
        layers[0, here] * patch[u64(at)]
        + layers[1, here] * patch[u64(at - plane)]
        + layers[2, here] * patch[u64(at - row)]
        + layers[3, here] * patch[u64(at - 1)]
    )


@kernel
def measure(canvas: Canvas, bell: Floats, weight: float) -> tuple[float, float]:
    """Adding the bell at height a adds a·pull − a²·energy/2 to the log posterior: (10) and section 6.3.

    Returns the pull and the energy. `weight` multiplies the noise's precision.
    """
    draw_patch(canvas, bell)
    shape, layers, patch, box = canvas.shape, canvas.layers, canvas.patch, canvas.box
    row, plane = box[5] + 1, (box[4] + 1) * (box[5] + 1)
    opposite = u64(SURFACES + (bell[SIGN] > 0))
    match = energy = overlap = f32(0)
    for i in range(box[3]):
        for j in range(box[4]):
            cell, at = _row_starts(shape, box, i, j)
            for k in range(row - 1):
                white, here = _whitened(layers, patch, cell + k, at + k, row, plane), u64(cell + k)
                match += white * layers[RESIDUAL, here]
                energy += white * white
                overlap += patch[u64(at + k)] * layers[SEPARATION, here] * layers[opposite, here]
    return weight * bell[SIGN] * float(match) - float(overlap), weight * float(energy)


@kernel
def paint(canvas: Canvas, bell: Floats, amount: float) -> None:
    """Add the bell to its surface (amount 1) or take it away (−1), and keep the residual in step."""
    draw_patch(canvas, bell)
    shape, layers, patch, box = canvas.shape, canvas.layers, canvas.patch, canvas.box
    row, plane = box[5] + 1, (box[4] + 1) * (box[5] + 1)
    own = u64(SURFACES + (bell[SIGN] < 0))
    height, signed = f32(amount * bell[HEIGHT]), f32(amount * bell[HEIGHT] * bell[SIGN])
    for i in range(box[3]):
        for j in range(box[4]):
            cell, at = _row_starts(shape, box, i, j)
            for k in range(row - 1):
                white = _whitened(layers, patch, cell + k, at + k, row, plane)
                layers[RESIDUAL, u64(cell + k)] -= signed * white
                layers[own, u64(cell + k)] += height * patch[u64(at + k)]


@kernel
def repaint(canvas: Canvas, bells: Floats, cells: Ints, white_data: Float32s, surface: Float32s) -> None:
    """Start afresh, so that rounding cannot build up and the surface is exactly 0 away from bells."""
    layers = canvas.layers
    for voxel, cell in enumerate(cells):
        layers[RESIDUAL, cell] = white_data[voxel]
        layers[SURFACES, cell] = layers[SURFACES + 1, cell] = 0
    for k in range(len(bells)):
        paint(canvas, bells[k], 1.0)
    for voxel, cell in enumerate(cells):
        surface[voxel] = layers[SURFACES, cell] - layers[SURFACES + 1, cell]
