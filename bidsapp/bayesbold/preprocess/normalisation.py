"""Registration to a template. Each result takes the fixed image's world to the moving one's."""

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.errors import DataError
from bayesbold.preprocess.coregistration import fine_detail
from bayesbold.preprocess.mask import tissue_level
from bayesbold.preprocess.matching import ImagePair, blurred, climb
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.warp import Warp, box_around, coarsened, resample, world_points

WARP_MM = 3.0
WARP_ITERATIONS = [40, 20, 10]
LEVELS = ((3.0, 12.0, 7, 5000), (2.0, 10.0, 12, 10_000), (1.0, 6.0, 12, 30_000))
"""The sds of the blur and of the high-pass filter in mm, and the numbers of free parameters and of points."""
RIM_MM, OUTLINE_RIM_MM = 4.0, 15.0
LESION_MARGIN_MM = 6.0
"""A lesion's edge is felt this far, by the blur and by the local correlation."""
NO_LESION = np.zeros((0, 3))
_BELOW_CROWN_MM = 75.0
_ROUGH_POINTS = 3000


def register_affinely(
    template: Volume, brain: Bools, moving: Volume, *, is_outline: bool = False, lesion: Floats = NO_LESION
) -> Floats:
    """By the correlation of detail within the brain, from coarse to fine.

    Mutual information is led by the coil's shading, and drew a real scalp onto the template's cortex.
    `lesion` holds points of the moving image's world that have no say.
    """
    if not (moving.values > 0).any():
        raise DataError("an image to be registered is empty")
    fixed = _thinned(template)
    moving = _thinned(moving)
    inside = resample(Volume(brain.view(np.int8), template.grid), fixed.grid, order=0).values > 0
    rim_mm = OUTLINE_RIM_MM if is_outline else RIM_MM
    region = ndimage.distance_transform_edt(~inside, fixed.grid.voxel_size) <= rim_mm
    centre = apply_affine(fixed.grid.affine, np.argwhere(inside).mean(axis=0))
    shift = _shift(fixed, inside, moving)
    is_sound = (moving.values > 0) & ~_near(lesion, moving.grid)
    # Heads lie nodded by up to 20° from the template's.
    found = [
        np.array([*shift, pitch, 0, 0, size, *np.zeros(5)])
        for pitch in (-0.3, 0, 0.3)
        for size in (-0.2, -0.05)
    ]
    for blur_mm, detail_mm, free, points in LEVELS:
        if is_outline:
            pair = ImagePair(fixed, region, moving, points)
        else:
            fixed_detail = fine_detail(blurred(fixed, blur_mm), region, detail_mm)
            moving_detail = fine_detail(blurred(moving, blur_mm), is_sound, detail_mm)
            pair = ImagePair(fixed_detail, region, moving_detail, points)
        ranked = sorted((_refined(pair, centre, start, free) for start in found), key=lambda match: -match[0])
        found = [parameters for _, parameters in ranked[: max(1, len(ranked) // 3)]]
    return _matrix(found[0], centre)


def register_outlines(template: Grid, brain: Bools, grid: Grid, own_brain: Bools) -> Floats:
    """An affine between two brains' shapes. An EPI has too little contrast within for more to be safe."""
    fixed = blurred(Volume(brain.astype(np.float32), template), 4.0)
    moving = blurred(Volume(own_brain.astype(np.float32), grid), 4.0)
    return register_affinely(fixed, brain, moving, is_outline=True)


def register_roughly(template: Volume, moving: Volume) -> Floats:
    """A shift, a turn and three scales between two blurred outlines. It is quick, and rough."""
    brain = template.values > 0.5
    region = ndimage.distance_transform_edt(~brain, template.grid.voxel_size) <= OUTLINE_RIM_MM
    centre = apply_affine(template.grid.affine, np.argwhere(brain).mean(axis=0))
    pair = ImagePair(template, region, moving, _ROUGH_POINTS)
    shift = _shift(template, brain, moving)
    starts = [np.array([*shift, pitch, 0, 0, -0.1, *np.zeros(5)]) for pitch in (-0.2, 0.2)]
    _, parameters = max(
        (_refined(pair, centre, start, free=9) for start in starts), key=lambda match: match[0]
    )
    return _matrix(parameters, centre)


def register_nonlinearly(template: Volume, brain: Bools, moving: Volume, lesion: Floats = NO_LESION) -> Warp:
    """An affine, then symmetric diffeomorphic registration (SyN) by local cross-correlation.

    The points `lesion` exert no force, and move with the tissue around them (cost function masking, Brett et al. 2001).
    """
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    affine = register_affinely(template, brain, moving, lesion=lesion)
    grid = box_around(apply_affine(template.grid.affine, np.argwhere(brain)), WARP_MM, 4 * WARP_MM)
    inside = resample(Volume(brain.astype(np.float32), template.grid), grid).values > 0.5
    # Both are cut to the template's brain, so that no skull is there to be pulled in.
    static = coarsened(template, grid).values * inside
    aligned = coarsened(moving, grid, Warp(affine)).values * inside
    lesion_in_template = apply_affine(np.linalg.inv(affine), lesion)

    class MaskedMetric(CCMetric):  # type: ignore[misc]
        def initialize_iteration(self) -> None:
            super().initialize_iteration()
            is_lesion = _near(lesion_in_template, Grid(self.static_image.shape, self.static_affine))
            self.gradient_static[is_lesion] = self.gradient_moving[is_lesion] = 0

    syn = SymmetricDiffeomorphicRegistration(
        MaskedMetric(3, radius=2, sigma_diff=2.0), level_iters=WARP_ITERATIONS
    )
    syn.verbosity = VerbosityLevels.NONE
    mapping = syn.optimize(static, aligned, static_grid2world=grid.affine, moving_grid2world=grid.affine)
    points = world_points(grid)
    shifts = (mapping.transform_points(points) - points).astype(np.float32)
    return Warp(affine, tuple(Volume(axis.reshape(grid.shape), grid) for axis in shifts.T))


def _near(points: Floats, grid: Grid) -> Bools:
    """The voxels within `LESION_MARGIN_MM` of one that holds a point."""
    voxels = np.rint(apply_affine(np.linalg.inv(grid.affine), points)).astype(int)
    has_point = np.zeros(grid.shape, bool)
    has_point[tuple(voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)].T)] = True
    if not has_point.any():
        return has_point
    is_near: Bools = ndimage.distance_transform_edt(~has_point, grid.voxel_size) <= LESION_MARGIN_MM
    return is_near


def _matrix(parameters: Floats, centre: Floats) -> Floats:
    """Six rigid parameters, the log of the size, two stretches and three shears."""
    size, wide, long, xy, xz, yz = parameters[6:]
    linear = np.exp(size) * np.array([[1 + wide, xy, xz], [0, 1 + long, yz], [0, 0, 1 - wide - long]])
    return np.asarray(rigid_matrix(parameters, centre) @ from_matvec(linear, centre - linear @ centre))


def _refined(pair: ImagePair, centre: Floats, start: Floats, free: int) -> tuple[float, Floats]:
    """The best correlation near `start`, and the parameters that reach it."""

    def correlation(parameters: Floats) -> float:
        # Beyond a slab there is no knowing, which is not the same as no tissue: those points have no weight.
        values, weights = pair.moving_values(_matrix(parameters, centre))
        total_weight = weights.sum() + 1e-9
        fixed = pair.fixed_values - weights @ pair.fixed_values / total_weight
        moving = values - weights @ values / total_weight
        weighted = weights * fixed
        return float(weighted @ moving / np.sqrt((weighted @ fixed) * (weights @ moving**2) + 1e-12))

    return climb(correlation, start, free, most_steps=60)


def _thinned(volume: Volume) -> Volume:
    """To voxels of about 2 mm, with its own field of view."""
    steps = np.maximum(np.rint(2 / np.array(volume.grid.voxel_size)), 1).astype(int)
    smooth = blurred(volume, (steps - 1) / 2 * volume.grid.voxel_size)
    values = smooth.values[:: steps[0], :: steps[1], :: steps[2]]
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
