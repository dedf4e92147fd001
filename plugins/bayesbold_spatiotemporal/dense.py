"""Small dense Gaussians for many voxels at once. Matrices are (rows, rows, voxels), so inner loops vectorise."""

import numpy as np

from bayesbold.sampler import Floats, kernel


@kernel
def cholesky(matrix: Floats, ridge: Floats) -> Floats:
    """The lower factor of the matrix plus `ridge`, (rows, voxels), on its diagonal."""
    rows, voxels = ridge.shape
    root, value = np.zeros((rows, rows, voxels)), np.empty(voxels)
    for i in range(rows):
        for j in range(i + 1):
            for v in range(voxels):
                value[v] = matrix[i, j, v]
            for k in range(j):
                for v in range(voxels):
                    value[v] -= root[i, k, v] * root[j, k, v]
            if j < i:
                for v in range(voxels):
                    value[v] /= root[j, j, v]
            else:  # the floor keeps the factor in being where the model fits a voxel exactly
                for v in range(voxels):
                    value[v] = np.sqrt(max(value[v] + ridge[i, v], 1e-12 * abs(matrix[i, i, v]) + 1e-30))
            for v in range(voxels):
                root[i, j, v] = value[v]
    return root


@kernel
def invert_leading(root: Floats, rows: int) -> Floats:
    """The inverse of a lower factor's first rows and columns."""
    voxels = root.shape[2]
    inverse, value = np.zeros((rows, rows, voxels)), np.empty(voxels)
    for i in range(rows):
        for j in range(i + 1):
            value[:] = 1.0 if i == j else 0.0
            for k in range(j, i):
                for v in range(voxels):
                    value[v] -= root[i, k, v] * inverse[k, j, v]
            for v in range(voxels):
                inverse[i, j, v] = value[v] / root[i, i, v]
    return inverse
