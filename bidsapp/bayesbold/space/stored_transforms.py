"""Reads the transforms that fMRIPrep stores between a T1w image and a template."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.dataset import annex
from bayesbold.dataset.images import Grid, Volume
from bayesbold.errors import DataError
from bayesbold.space.warp import Warp, box_around, corners, world_points
from bayesbold.text import require_file

_STEP_MM = 2.0


@dataclass(frozen=True)
class _Reversed(Warp):
    """A warp that is known in the other direction."""

    def __call__(self, points: Floats) -> Floats:
        return Warp(self.matrix, self.displacement).inverse(points)

    def inverse(self, points: Floats) -> Floats:
        return Warp(self.matrix, self.displacement)(points)


def read_transform(path: Path, grid: Grid) -> Warp:
    """The warp from A's world to B's, from the file `from-A_to-B`. It holds within `grid`, which lies in B.

    Such a file resamples an image from A into B, so it takes points the other way.
    """
    from nitransforms.manip import TransformChain

    subject = next(folder for folder in path.parents if folder.name.startswith("sub-"))
    annex.fetch(subject.parent, [path])
    require_file(path)
    box = box_around(corners(grid), _STEP_MM)
    points = world_points(box)
    try:
        mapped = np.asarray(TransformChain.from_filename(path, fmt="h5").map(points), float)
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can raise anything
        raise DataError(f"{path}: the transform is damaged, or of an unknown kind ({error})") from None

    # With the affine part taken out, the rest is small enough to be inverted.
    matrix = np.eye(4)
    matrix[:3] = np.linalg.lstsq(np.column_stack([points, np.ones(len(points))])[::11], mapped[::11])[0].T
    shifts = Warp(matrix).inverse(mapped) - points
    return _Reversed(
        matrix, tuple(Volume(axis.reshape(box.shape).astype(np.float32), box) for axis in shifts.T)
    )
