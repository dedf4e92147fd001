"""nilearn's fsaverage5, and finer meshes that are made from it."""

import functools
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import Surface, read_surface
from bayesbold.space.surface_output import Cortex

SIDES = {"L": "left", "R": "right"}


def nilearn_file(kind, hemisphere):
    return (
        Path(find_spec("nilearn").origin).parent
        / f"datasets/data/fsaverage5/{kind}_{SIDES[hemisphere]}.gii.gz"
    )


def subdivided(values, triangles):
    """Cut each triangle into four. The old vertices keep their numbers, and a new one has the mean of two."""
    sides = np.sort(np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2), axis=2)
    edges, numbers = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    ab, bc, ca = len(values) + numbers.reshape(-1, 3).T
    a, b, c = triangles.T
    quarters = np.concatenate(
        [np.column_stack(corners) for corners in ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))]
    )
    return np.concatenate([values, values[edges].mean(axis=1)]), quarters


@functools.cache
def template(level):
    """The midthickness, each vertex's step from the white to the pial surface, and the mask of the cortex.

    Level 0 has 10,242 vertices a hemisphere, 3 mm apart. Each further level halves that distance.
    """
    surfaces, steps = {}, []
    for hemisphere in SIDES:
        white, pial = (read_surface([nilearn_file(kind, hemisphere)]) for kind in ("white", "pial"))
        both, triangles = np.hstack([white.points, pial.points]), white.triangles
        for _ in range(level):
            both, triangles = subdivided(both, triangles)
        surfaces[hemisphere] = Surface((both[:, :3] + both[:, 3:]) / 2, triangles)
        steps.append(both[:, 3:] - both[:, :3])
    layout = Grayordinates({hemisphere: len(surface.points) for hemisphere, surface in surfaces.items()})
    steps = np.concatenate(steps)
    # The two surfaces meet on the medial wall.
    return Cortex(layout, surfaces), steps, np.linalg.norm(steps, axis=1) > 0.8
