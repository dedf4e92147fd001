import numpy as np
from scipy.spatial import Delaunay

from bayesbold.domain import Mesh


def flat_mesh(side, spacing_mm=1.0, jitter=0.0, seed=0):
    """A square sheet. Jitter, as a share of the spacing, gives its vertices from 3 to 9 neighbours."""
    corners = np.indices((side, side)).reshape(2, -1).T
    is_inner = ((corners > 0) & (corners < side - 1)).all(axis=1, keepdims=True)
    points = spacing_mm * (
        corners + is_inner * np.random.default_rng(seed).uniform(-jitter, jitter, corners.shape)
    )
    return Mesh(np.column_stack([points, np.zeros(len(points))]), Delaunay(points).simplices)
