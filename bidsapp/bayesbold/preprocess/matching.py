"""What the registrations share: a blur, a sample of an image's points, and the search for the best match."""

import functools
from collections.abc import Callable

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Bools, Float32s, Floats
from bayesbold.dataset.images import Volume
from bayesbold.preprocess.interpolation import along_axes, sample_linear

STEP_MM = 1.0
STEP_RADIANS = 0.015
"""Both move the brain's surface about equally far. The second serves for stretches and shears too."""


def blurred(volume: Volume, sd_mm: float | Floats) -> Volume:
    """Blur an image by a Gaussian kernel, with one sd or one for each axis. The result is in Fortran order."""
    sds = sd_mm / np.array(volume.grid.voxel_size)
    matrices = [_blur_matrix(length, float(sd)) for length, sd in zip(volume.grid.shape, sds, strict=True)]
    values = along_axes(matrices[::-1], np.asfortranarray(volume.values, np.float32).T).T
    return Volume(values, volume.grid)


@functools.lru_cache(maxsize=32)
def _blur_matrix(length: int, sd: float) -> Float32s:
    identity = np.eye(length, dtype=np.float32)
    matrix: Float32s = (
        ndimage.gaussian_filter1d(identity, sd, 0, truncate=2.5, mode="nearest") if sd else identity
    )
    return matrix


class ImagePair:
    """Some points of a fixed image, at which a moving image is read.

    Attributes:
        points: (points, 3), in the fixed image's world.
        fixed_values: (points,).
    """

    def __init__(self, fixed: Volume, region: Bools, moving: Volume, most_points: int) -> None:
        voxels = np.argwhere(region)
        chosen = voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:most_points])]
        self.points = np.ascontiguousarray(apply_affine(fixed.grid.affine, chosen), np.float32)
        self.fixed_values: Floats = fixed.values[tuple(chosen.T)].astype(float)
        self._moving = np.asfortranarray(moving.values, np.float32)
        self._to_voxels = np.linalg.inv(moving.grid.affine)

    def moving_values(self, matrix: Floats) -> tuple[Floats, Floats]:
        """The moving image where `matrix` takes the points, and weights that fall to 0 beyond its field of view."""
        values, weights = np.empty((2, len(self.points)))
        sample_linear(self._moving, self._to_voxels @ matrix, self.points, values, weights)
        return values, weights


def climb(
    match: Callable[[Floats], float], start: Floats, free: int, most_steps: int
) -> tuple[float, Floats]:
    """Find the best match near `start`, and its parameters. The first three are mm, and the first `free` may move."""
    from scipy.optimize import minimize

    step_sizes = np.repeat([STEP_MM, STEP_RADIANS], [3, len(start) - 3])

    def parameters(steps: Floats) -> Floats:
        return np.asarray(start + step_sizes * np.pad(steps, (0, len(start) - free)))

    options = {"eps": 0.01, "gtol": 2e-4, "maxiter": most_steps}
    found = minimize(lambda steps: -match(parameters(steps)), np.zeros(free), method="BFGS", options=options)
    return -float(found.fun), parameters(found.x)
