import numpy as np
from scipy.spatial import Delaunay

from bayesbold.domain import Mesh


def sheet(side, spacing_mm=1.0, jitter=0.0, seed=0):
    """A square's points and triangles. Jitter, as a share of the spacing, gives them from 3 to 9 neighbours."""
    corners = np.indices((side, side)).reshape(2, -1).T
    is_inner = ((corners > 0) & (corners < side - 1)).all(axis=1, keepdims=True)
    points = spacing_mm * (
        corners + is_inner * np.random.default_rng(seed).uniform(-jitter, jitter, corners.shape)
    )
    return np.column_stack([points, np.zeros(len(points))]), Delaunay(points).simplices


def flat_mesh(*arguments, **settings):
    return Mesh(*sheet(*arguments, **settings))


def mesh_in_pieces():
    """Twelve vertices of a sheet, a pair of voxels, and a lone voxel. It has at least three colours."""
    points, triangles = sheet(4, jitter=0.3)
    voxels = np.array([[9.0, 0, 0], [9, 2, 0], [9, 9, 0]])
    return Mesh(np.vstack([points, voxels]), triangles, np.arange(19) >= 4, np.array([[16, 17]]))


def eight_vertices():
    return Mesh(*sheet(3, jitter=0.3), np.arange(9) > 0)
