"""Registration to a template. Each result takes the fixed image's world to the moving one's.

Images go to ITK with their RAS coordinates as they are. It never reads a file, so its LPS never comes in.
"""

from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.errors import DataError
from bayesbold.preprocess.mask import tissue_level
from bayesbold.space.warp import Warp, box_around, coarsened, corners, resample, world_points

WARP_MM = 3.0
WARP_ITERATIONS = [40, 20, 10]
_SAMPLES = 30_000
_BELOW_CROWN_MM = 75.0


def register_affinely(template: Volume, brain: Bools, moving: Volume, *, has_skull: bool = True) -> Floats:
    """With a skull, within the brain alone: the template's outline would be matched to the scalp."""
    import SimpleITK as sitk

    pair = _Pair(template, brain, moving, margin_mm=0 if has_skull else 15)
    centre = _centre(template.grid, brain)
    shift = _shift(template, brain, moving)
    # Heads lie nodded by up to 20° from the template's.
    starts = [sitk.Similarity3DTransform(0.88, (1, 0, 0), pitch, shift, centre) for pitch in (-0.3, 0.0, 0.3)]
    best = min(starts, key=lambda transform: pair.optimise(transform, [4, 2]))
    affine = sitk.AffineTransform(best.GetMatrix(), best.GetTranslation(), best.GetCenter())
    pair.optimise(affine, [2, 1])
    return _matrix(affine)


def register_outlines(template: Grid, brain: Bools, grid: Grid, own_brain: Bools) -> Floats:
    """An affine between two brains' shapes. An EPI has too little contrast within for more to be safe."""

    def soft(inside: Bools, where: Grid) -> Volume:
        sds = 4 / np.array(where.voxel_size)
        return Volume(ndimage.gaussian_filter(inside.astype(np.float32), sds, mode="nearest"), where)

    return register_affinely(soft(brain, template), brain, soft(own_brain, grid), has_skull=False)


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


class _Pair:
    def __init__(self, fixed: Volume, brain: Bools, moving: Volume, margin_mm: float) -> None:
        steps = round(margin_mm / min(fixed.grid.voxel_size))
        around = ndimage.binary_dilation(brain, iterations=steps) if steps else brain
        grid = box_around(
            apply_affine(fixed.grid.affine, np.argwhere(around)), max(2.5, min(fixed.grid.voxel_size))
        )
        mask = resample(Volume(around.astype(np.float32), fixed.grid), grid).values > 0.5
        self._fixed = _to_itk(coarsened(fixed, grid))
        box = box_around(corners(moving.grid), 2.0)
        self._moving = _to_itk(coarsened(moving, box))
        # Beyond a slab there is no knowing, which is not the same as no tissue.
        self._in_view = _to_itk(resample(Volume(np.ones_like(moving.values), moving.grid), box))
        self._mask, self._count = _to_itk(Volume(mask.astype(np.float32), grid)), int(mask.sum())

    def optimise(self, transform: Any, shrink_factors: list[int]) -> float:
        """Improve the transform in place, and return the metric; lower is better."""
        import SimpleITK as sitk

        method = sitk.ImageRegistrationMethod()
        # Its sums depend on how they are split among threads.
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricFixedMask(self._mask)
        method.SetMetricMovingMask(self._in_view)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentagePerLevel(
            [min(1, _SAMPLES * f**3 / self._count) for f in shrink_factors], 1
        )
        method.SetMetricUseFixedImageGradientFilter(False)
        method.SetMetricUseMovingImageGradientFilter(False)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(
            1.0, 0.02, 100, 0.6, 1e-10, method.Once, shrink_factors[0]
        )
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel(shrink_factors)
        method.SetSmoothingSigmasPerLevel([1.5 * (factor - 1) for factor in shrink_factors])
        method.SetInitialTransform(transform, inPlace=True)
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        try:
            method.Execute(self._fixed, self._moving)
        except RuntimeError:  # this start has left the images with no overlap
            return np.inf
        return float(method.GetMetricValue())


def _to_itk(volume: Volume) -> Any:
    """For a grid along the world's axes. The brightest voxels would crowd the others into a few bins."""
    import SimpleITK as sitk

    values = np.nan_to_num(volume.values)
    if not (values > 0).any():
        raise DataError("an image to be registered is empty")
    image = sitk.GetImageFromArray(
        np.clip(values, 0, np.quantile(values[values > 0], 0.995)).T.astype(np.float32)
    )
    image.SetSpacing(volume.grid.voxel_size)
    image.SetOrigin(volume.grid.affine[:3, 3].tolist())
    return image


def _centre(grid: Grid, inside: Bools) -> list[float]:
    return [float(each) for each in apply_affine(grid.affine, np.argwhere(inside).mean(axis=0))]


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


def _matrix(transform: Any) -> Floats:
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    matrix[:3, 3] = transform.TransformPoint((0, 0, 0))
    return matrix
