"""Where the cerebellum lies. Its activation is crossed, so it would cancel the cerebrum's in a laterality index."""

import functools

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.preprocess.matching import blurred
from bayesbold.preprocess.normalisation import register_roughly
from bayesbold.space.templates import bundled_template

PLAUSIBLE_SIZES = (0.4, 1.6)
"""Of a brain's volume, over the template's."""
_STEP = 4
_BLUR_MM = 4.0


def is_in_cerebellum(points: Floats) -> Bools:
    """Of (points, 3) in MNI space: whether they lie below the tentorium and behind the petrous bones.

    These planes hold 98% of the cerebellum of the atlas CerebrA, and 0.3% of its other grey matter.
    """
    x, y, z = points.T
    is_inside: Bools = (z < -0.47 * np.abs(x) - 0.42 * np.abs(y + 61)) & (y < -22.5 - 0.18 * np.abs(x))
    return is_inside


def to_template(brain: Bools, grid: Grid) -> Floats | None:
    """A matrix from the grid's world to MNI space, by the brain's outline. None if that is no whole brain's."""
    outline = blurred(Volume(brain.astype(np.float32), grid), _BLUR_MM)
    matrix = register_roughly(_template_outline(), outline)
    smallest, largest = PLAUSIBLE_SIZES
    return np.linalg.inv(matrix) if smallest < np.linalg.det(matrix) < largest else None


@functools.cache
def _template_outline() -> Volume:
    template, brain = bundled_template().read()
    thinned = brain[::_STEP, ::_STEP, ::_STEP].astype(np.float32)
    grid = Grid(thinned.shape, template.grid.affine * [_STEP, _STEP, _STEP, 1])
    return blurred(Volume(thinned, grid), _BLUR_MM)
