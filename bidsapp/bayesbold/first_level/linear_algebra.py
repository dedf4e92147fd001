"""Small steps on arrays of (time, courses)."""

import numpy as np

from bayesbold.arrays import Floats


def orthogonal_to(basis: Floats, courses: Floats) -> Floats:
    """What an orthonormal basis leaves of (time, courses)."""
    rest: Floats = courses - basis @ (basis.T @ courses)
    return rest


def unit_length(courses: Floats) -> Floats:
    """Scale each of (time, courses)."""
    scaled: Floats = courses / np.maximum(np.linalg.norm(courses, axis=0), 1e-15)
    return scaled
