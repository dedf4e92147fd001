"""Rigid alignment of volumes with the same contrast, by inverse-compositional Gauss-Newton."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.acquisition import FEWEST_SLICES
from bayesbold.dataset.images import Grid, Volume
from bayesbold.preprocess.interpolation import sample_linear
from bayesbold.preprocess.matching import blurred
from bayesbold.sampler import kernel

MOST_POINTS = 12_000
TOLERANCE_MM = 0.002
MOST_STEPS = 60


def rigid_matrix(parameters: Floats, centre: Floats) -> Floats:
    """Turn by Rz·Ry·Rx about `centre`, then shift. The parameters are three millimetres, then three radians."""
    (cx, cy, cz), (sx, sy, sz) = np.cos(parameters[3:6]), np.sin(parameters[3:6])
    matrix = np.eye(4)
    matrix[:3, :3] = [
        [cz * cy, cz * sy * sx - sz * cx, cz * sy * cx + sz * sx],
        [sz * cy, sz * sy * sx + cz * cx, sz * sy * cx - cz * sx],
        [-sy, cy * sx, cy * cx],
    ]
    matrix[:3, 3] = parameters[:3] + centre - matrix[:3, :3] @ centre
    return matrix


def rigid_parameters(matrix: Floats, centre: Floats) -> Floats:
    """The inverse of `rigid_matrix`."""
    angles = (
        np.arctan2(matrix[2, 1], matrix[2, 2]),
        -np.arcsin(matrix[2, 0]),
        np.arctan2(matrix[1, 0], matrix[0, 0]),
    )
    return np.array([*(apply_affine(matrix, centre) - centre), *angles])


def can_align(grid: Grid) -> bool:
    """Whether there are enough slices to tell a rotation."""
    return min(grid.shape) >= FEWEST_SLICES


class Aligner:
    """Finds the matrix that takes a point of the reference to the same tissue in another volume, in world mm.

    It compares blurred copies. The blur serves the estimate alone, and never reaches the data.
    """

    def __init__(self, reference: Volume, brain: Bools, blur_mm: float | None = None) -> None:
        grid = reference.grid
        self._blur_mm = blur_mm or 0.85 * float(np.mean(grid.voxel_size))
        smooth = blurred(reference, self._blur_mm).values
        inner = np.pad(np.ones(np.array(grid.shape) - 2, bool), 1)
        voxels = np.argwhere((ndimage.binary_dilation(brain) & inner).T)[:, ::-1]
        if len(voxels) > MOST_POINTS:
            voxels = voxels[np.sort(np.random.default_rng(0).choice(len(voxels), MOST_POINTS, replace=False))]
        at = tuple(voxels.T)
        self._points = np.ascontiguousarray(apply_affine(grid.affine, voxels), np.float32)
        self.centre: Floats = apply_affine(grid.affine, np.argwhere(brain).mean(axis=0))
        slopes_per_voxel = np.column_stack([slope[at] for slope in np.array(np.gradient(smooth))])
        slopes = slopes_per_voxel @ np.linalg.inv(grid.affine[:3, :3])
        self._target = smooth[at].astype(float)
        turns = np.cross(self._points - self.centre, slopes)
        self._jacobian = np.ascontiguousarray(np.vstack([slopes.T, turns.T, self._target]))

    def align(self, moving: Volume, start: Floats | None = None) -> Floats:
        smooth = blurred(moving, self._blur_mm).values
        to_voxels = np.linalg.inv(moving.grid.affine)
        values, weights = np.empty_like(self._target), np.empty_like(self._target)
        matrix = np.eye(4) if start is None else start
        for _ in range(MOST_STEPS):
            sample_linear(smooth, to_voxels @ matrix, self._points, values, weights)
            normal, pull = _normal_equations(self._jacobian, values, weights)
            if not np.isfinite(normal).all():  # an empty volume, or no overlap
                break
            step = np.linalg.lstsq(normal, pull, rcond=1e-12)[0]
            matrix = matrix @ np.linalg.inv(rigid_matrix(step, self.centre))
            if np.abs(step[:3]).max() + 50 * np.abs(step[3:6]).max() < TOLERANCE_MM:
                break
        return matrix

    def agreement(self, moving: Volume, matrix: Floats) -> float:
        """The correlation with the reference, where the two overlap."""
        values, weights = np.empty_like(self._target), np.empty_like(self._target)
        smooth = blurred(moving, self._blur_mm).values
        sample_linear(smooth, np.linalg.inv(moving.grid.affine) @ matrix, self._points, values, weights)
        inside = weights > 0
        if inside.mean() < 0.2 or not values[inside].std():
            return 0.0
        return float(np.corrcoef(values[inside], self._target[inside])[0, 1])


@kernel
def _normal_equations(jacobian: Floats, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The last row is the reference itself, for a change of gain. Cauchy weights keep activation and
    artefacts from passing as motion. `values` and `weights` are overwritten."""
    target = jacobian[6]
    total_weight = total_target = total_value = spread = 0.0
    for i in range(values.size):
        total_weight += weights[i]
        total_target += weights[i] * target[i]
        total_value += weights[i] * values[i]
    for i in range(values.size):
        values[i] = values[i] * (total_target / total_value) - target[i]
        spread += weights[i] * abs(values[i])
    scale = 3.0 * spread / total_weight + 1e-9 * total_target / total_weight
    for i in range(values.size):
        weights[i] /= 1.0 + (values[i] / scale) ** 2
    normal, pull = np.empty((7, 7)), np.empty(7)
    for row in range(7):
        pull[row] = _weighted_dot(weights, jacobian[row], values)
        for column in range(row + 1):
            normal[row, column] = normal[column, row] = _weighted_dot(
                weights, jacobian[row], jacobian[column]
            )
    return normal, pull


@kernel
def _weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(weights.size):
        total += weights[i] * left[i] * right[i]
    return total


def align_acquisitions(reference: Volume, brain: Bools, moving: Volume) -> tuple[Floats, float]:
    """The matrix for a head that may have moved far, found from coarse to fine, and the agreement that it reaches."""
    finest = 0.85 * max(float(np.mean(each.grid.voxel_size)) for each in (reference, moving))
    aligners = [Aligner(reference, brain, factor * finest) for factor in (4, 2, 1)]
    # Headers usually put two acquisitions close together. Where they do not, the centres of mass do.
    centres = [
        apply_affine(each.grid.affine, ndimage.center_of_mass(each.values)) for each in (reference, moving)
    ]
    results = []
    for shift in (np.zeros(3), centres[1] - centres[0]):
        matrix = rigid_matrix(np.append(shift, np.zeros(3)), np.zeros(3))
        for aligner in aligners:
            matrix = aligner.align(moving, matrix)
        results.append((matrix, aligners[-1].agreement(moving, matrix)))
    return max(results, key=lambda result: result[1])
