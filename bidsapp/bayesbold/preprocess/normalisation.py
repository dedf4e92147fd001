"""Registration to a template. Each result takes the fixed image's world to the moving one's."""

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.errors import DataError
from bayesbold.preprocess.coregistration import fine_detail
from bayesbold.preprocess.interpolation import sample_linear
from bayesbold.preprocess.mask import tissue_level
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.warp import Warp, box_around, coarsened, resample, world_points

WARP_MM = 3.0
WARP_ITERATIONS = [40, 20, 10]
LEVELS = ((3.0, 12.0, 7, 5000), (2.0, 10.0, 12, 10_000), (1.0, 6.0, 12, 30_000))
"""The sds of the blur and of the high-pass filter in mm, and the numbers of free parameters and of points."""
RIM_MM, OUTLINE_RIM_MM = 4.0, 15.0
_STEP = np.repeat([1.0, 0.015], [3, 9])
_BELOW_CROWN_MM = 75.0


def register_affinely(template: Volume, brain: Bools, moving: Volume, *, is_outline: bool = False) -> Floats:
    """By the correlation of detail within the brain, from coarse to fine.

    Mutual information is led by the coil's shading, and drew a real scalp onto the template's cortex.
    """
    if not (moving.values > 0).any():
        raise DataError("an image to be registered is empty")
    fixed, moving = _thinned(template), _thinned(moving)
    inside = resample(Volume(brain.view(np.int8), template.grid), fixed.grid, order=0).values > 0
    region = ndimage.distance_transform_edt(~inside, fixed.grid.voxel_size) <= (
        OUTLINE_RIM_MM if is_outline else RIM_MM
    )
    centre, shift = (
        apply_affine(fixed.grid.affine, np.argwhere(inside).mean(axis=0)),
        _shift(fixed, inside, moving),
    )
    # Heads lie nodded by up to 20° from the template's.
    found = [
        np.array([*shift, pitch, 0, 0, size, *np.zeros(5)])
        for pitch in (-0.3, 0, 0.3)
        for size in (-0.2, -0.05)
    ]
    for blur_mm, detail_mm, count, points in LEVELS:
        if is_outline:
            pair = _Pair(fixed, region, moving, centre, points)
        else:
            own = fine_detail(_blurred(moving, blur_mm), moving.values > 0, detail_mm)
            pair = _Pair(
                fine_detail(_blurred(fixed, blur_mm), region, detail_mm), region, own, centre, points
            )
        ranked = sorted((pair.refine(each, count) for each in found), key=lambda each: each[0])
        found = [parameters for _, parameters in ranked[: max(1, len(ranked) // 3)]]
    return _matrix(found[0], centre)


def register_outlines(template: Grid, brain: Bools, grid: Grid, own_brain: Bools) -> Floats:
    """An affine between two brains' shapes. An EPI has too little contrast within for more to be safe."""
    fixed, moving = (
        _blurred(Volume(each.astype(np.float32), where), 4.0)
        for each, where in ((brain, template), (own_brain, grid))
    )
    return register_affinely(fixed, brain, moving, is_outline=True)


def register_nonlinearly(template: Volume, brain: Bools, moving: Volume) -> Warp:
    """An affine, then symmetric diffeomorphic registration (SyN) by local cross-correlation."""
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    affine = register_affinely(template, brain, moving)
    grid = box_around(apply_affine(template.grid.affine, np.argwhere(brain)), WARP_MM, 4 * WARP_MM)
    inside = resample(Volume(brain.astype(np.float32), template.grid), grid).values > 0.5
    # Both are cut to the template's brain, so that no skull is there to be pulled in.
    static = coarsened(template, grid).values * inside
    aligned = coarsened(moving, grid, Warp(affine)).values * inside
    syn = SymmetricDiffeomorphicRegistration(
        CCMetric(3, radius=2, sigma_diff=2.0), level_iters=WARP_ITERATIONS
    )
    syn.verbosity = VerbosityLevels.NONE
    mapping = syn.optimize(static, aligned, static_grid2world=grid.affine, moving_grid2world=grid.affine)
    points = world_points(grid)
    shifts = (mapping.transform_points(points) - points).astype(np.float32)
    return Warp(affine, tuple(Volume(axis.reshape(grid.shape), grid) for axis in shifts.T))


def _matrix(parameters: Floats, centre: Floats) -> Floats:
    """Six rigid parameters, the log of the size, two stretches and three shears."""
    size, wide, long, xy, xz, yz = parameters[6:]
    linear = np.exp(size) * np.array([[1 + wide, xy, xz], [0, 1 + long, yz], [0, 0, 1 - wide - long]])
    return np.asarray(rigid_matrix(parameters, centre) @ from_matvec(linear, centre - linear @ centre))


class _Pair:
    def __init__(self, fixed: Volume, region: Bools, moving: Volume, centre: Floats, points: int) -> None:
        voxels = np.argwhere(region)
        chosen = voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:points])]
        self._points = np.ascontiguousarray(apply_affine(fixed.grid.affine, chosen), np.float32)
        self._target, self._centre = fixed.values[tuple(chosen.T)].astype(float), centre
        self._moving, self._to_voxels = (
            np.asfortranarray(moving.values, np.float32),
            np.linalg.inv(moving.grid.affine),
        )

    def refine(self, start: Floats, count: int) -> tuple[float, Floats]:
        """The mismatch and the parameters, of which the first `count` are free."""
        from scipy.optimize import minimize

        values, weights = np.empty((2, len(self._target)))

        def parameters(steps: Floats) -> Floats:
            return np.asarray(start + _STEP * np.pad(steps, (0, len(start) - count)))

        def mismatch(steps: Floats) -> float:
            # Beyond a slab there is no knowing, which is not the same as no tissue: those points have no weight.
            matrix = self._to_voxels @ _matrix(parameters(steps), self._centre)
            sample_linear(self._moving, matrix, self._points, values, weights)
            ours, theirs = (each - weights @ each / (weights.sum() + 1e-9) for each in (self._target, values))
            weighted = weights * ours
            return float(-weighted @ theirs / np.sqrt((weighted @ ours) * (weights @ theirs**2) + 1e-12))

        found = minimize(
            mismatch, np.zeros(count), method="BFGS", options={"eps": 0.01, "gtol": 2e-4, "maxiter": 60}
        )
        return float(found.fun), parameters(found.x)


def _blurred(volume: Volume, sd_mm: float | Floats) -> Volume:
    return Volume(
        ndimage.gaussian_filter(volume.values, sd_mm / np.array(volume.grid.voxel_size), mode="nearest"),
        volume.grid,
    )


def _thinned(volume: Volume) -> Volume:
    """To voxels of about 2 mm, with its own field of view."""
    steps = np.maximum(np.rint(2 / np.array(volume.grid.voxel_size)), 1).astype(int)
    values = _blurred(volume, (steps - 1) / 2 * volume.grid.voxel_size).values[
        :: steps[0], :: steps[1], :: steps[2]
    ]
    return Volume(values, Grid(values.shape, volume.grid.affine * np.append(steps, 1)))


def _shift(fixed: Volume, brain: Bools, moving: Volume) -> list[float]:
    """Between the centres of the heads' upper parts, which a neck or a face does not move."""

    def upper_centre(grid: Grid, inside: Bools) -> Floats:
        points = apply_affine(grid.affine, np.argwhere(inside))
        centre: Floats = points[points[:, 2] > np.quantile(points[:, 2], 0.999) - _BELOW_CROWN_MM].mean(
            axis=0
        )
        return centre

    head = moving.values > tissue_level(moving.values)
    return [float(each) for each in upper_centre(moving.grid, head) - upper_centre(fixed.grid, brain)]
