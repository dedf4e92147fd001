"""The plane between the hemispheres, found as the head's plane of symmetry."""

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.preprocess.rigid import Aligner, can_align

LEAST_SYMMETRY = 0.6
MOST_TILT_DEGREES = 35


def find_midline(head: Volume, brain: Bools) -> Floats | None:
    """(a, b, c, d) such that a·x + b·y + c·z + d is millimetres to the right. None if it cannot be told."""
    if not can_align(head.grid) or not head.grid.code:
        return None
    coarse, fine = Aligner(head, brain, 8.0), Aligner(head, brain, 4.0)
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = 2 * fine.centre[0]
    mirrored = Volume(head.values, Grid(head.grid.shape, mirror @ head.grid.affine))
    matrix = fine.align(mirrored, coarse.align(mirrored))
    reflection = mirror @ matrix
    normal = np.linalg.eigh(reflection[:3, :3] + reflection[:3, :3].T)[1][:, 0]
    if fine.agreement(mirrored, matrix) < LEAST_SYMMETRY or abs(normal[0]) < np.cos(
        np.radians(MOST_TILT_DEGREES)
    ):
        return None
    normal *= np.sign(normal[0])
    return np.append(normal, -normal @ (fine.centre + apply_affine(reflection, fine.centre)) / 2)
