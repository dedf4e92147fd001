"""Registration across contrasts and to templates. Each result takes the fixed image's world to the moving one's.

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
from bayesbold.preprocess.warp import Warp, box_around, coarsened, resample, values_at, world_points

WARP_MM = 3.0
WARP_ITERATIONS = [40, 20, 10]
_SAMPLES = 30_000
_BELOW_CROWN_MM = 75.0


def register_rigidly(fixed: Volume, brain: Bools, moving: Volume) -> Floats:
    """By mutual information, from the headers' alignment or from the heads' centres, whichever ends better."""
    import SimpleITK as sitk

    pair, centre = _Pair(fixed, brain, moving), _centre(fixed.grid, brain)
    starts = [
        sitk.Euler3DTransform(centre, 0, 0, 0, shift) for shift in ((0, 0, 0), _shift(fixed, brain, moving))
    ]
    best = min(starts, key=lambda transform: pair.optimise(transform, [3, 2]))
    pair.optimise(best, [1])
    return _matrix(best)


def register_affinely(template: Volume, brain: Bools, moving: Volume) -> Floats:
    import SimpleITK as sitk

    pair, centre, shift = (
        _Pair(template, brain, moving),
        _centre(template.grid, brain),
        _shift(template, brain, moving),
    )
    # Heads lie nodded by up to 20° from the template's.
    starts = [sitk.Similarity3DTransform(0.93, (1, 0, 0), pitch, shift, centre) for pitch in (-0.3, 0.0, 0.3)]
    best = min(starts, key=lambda transform: pair.optimise(transform, [4, 2]))
    affine = sitk.AffineTransform(best.GetMatrix(), best.GetTranslation(), best.GetCenter())
    pair.optimise(affine, [2, 1])
    return _matrix(affine)


def register_nonlinearly(template: Volume, brain: Bools, moving: Volume) -> Warp:
    """An affine, then symmetric diffeomorphic registration (SyN) by local cross-correlation."""
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    affine = register_affinely(template, brain, moving)
    grid = box_around(apply_affine(template.grid.affine, np.argwhere(brain)), WARP_MM, 4 * WARP_MM)
    inside = resample(Volume(brain.astype(np.float32), template.grid), grid).values > 0.5
    # Both are cut to the same region, a little wider than the brain, to keep the skull out.
    region = ndimage.binary_dilation(inside, iterations=2)
    static, aligned = (
        coarsened(template, grid).values * region,
        coarsened(moving, grid, Warp(affine)).values * region,
    )
    syn = SymmetricDiffeomorphicRegistration(
        CCMetric(3, radius=2, sigma_diff=2.0), level_iters=WARP_ITERATIONS
    )
    syn.verbosity = VerbosityLevels.NONE
    mapping = syn.optimize(static, aligned, static_grid2world=grid.affine, moving_grid2world=grid.affine)
    points = world_points(grid)
    shifts = (mapping.transform_points(points) - points).astype(np.float32)
    return Warp(affine, tuple(Volume(axis.reshape(grid.shape), grid) for axis in shifts.T))


def similarity(fixed: Volume, brain: Bools, moving: Volume, warp: Warp) -> float:
    """The share of the moving image's variance in and around the brain that the fixed intensities explain."""
    around = ndimage.binary_dilation(brain, iterations=2)
    values = values_at(
        moving.values, moving.grid, warp(apply_affine(fixed.grid.affine, np.argwhere(around))), order=1
    )
    own = fixed.values[around]
    bins = np.digitize(own, np.quantile(own, np.linspace(0, 1, 33)[1:-1]))
    means = np.bincount(bins, values) / np.maximum(np.bincount(bins), 1)
    return float(means[bins].var() / values.var()) if values.var() else 0.0


class _Pair:
    def __init__(self, fixed: Volume, brain: Bools, moving: Volume) -> None:
        around = ndimage.binary_dilation(brain, iterations=max(1, round(6 / min(fixed.grid.voxel_size))))
        grid = box_around(
            apply_affine(fixed.grid.affine, np.argwhere(around)), max(2.5, min(fixed.grid.voxel_size))
        )
        mask = resample(Volume(around.astype(np.float32), fixed.grid), grid).values > 0.5
        corners = apply_affine(
            moving.grid.affine, np.array(list(np.ndindex(2, 2, 2))) * (np.array(moving.grid.shape) - 1)
        )
        self._fixed = _to_itk(coarsened(fixed, grid))
        self._moving = _to_itk(coarsened(moving, box_around(corners, 2.0)))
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
    matrix[:3, :3], matrix[:3, 3] = (
        np.reshape(transform.GetMatrix(), (3, 3)),
        transform.TransformPoint((0, 0, 0)),
    )
    return matrix
