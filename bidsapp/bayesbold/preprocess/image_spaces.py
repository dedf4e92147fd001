"""Tells in which space a user's image lies: by its name, then by its grid, then by its header."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.dataset import annex
from bayesbold.dataset.images import Grid, grid_of, open_image
from bayesbold.dataset.runs import NATIVE, RUN_SPACES, T1W, T1W_SPACES, parse_entities
from bayesbold.errors import BayesBoldError
from bayesbold.in_memory import File
from bayesbold.notices import collect_notices

_DRAWN = ("mask", "roi", "dseg", "probseg")
"""The suffixes of images that show no anatomy."""


def space_in_name(path: File, own: str) -> str | None:
    """`own` is the data's space. BIDS's `orig` is that of whichever image a mask was drawn on, so it says nothing."""
    entities = parse_entities(path)
    named = entities.get("space") or entities.get("tpl")
    if not named or named == "orig":
        return None
    cohort = f":cohort-{entities['cohort']}" if "cohort" in entities and named != own else ""
    return NATIVE if named in RUN_SPACES else T1W if named in T1W_SPACES else named + cohort


def is_anatomical(path: File) -> bool:
    """Whether its name says that it was drawn on one of the subject's anatomical images."""
    entities = parse_entities(path)
    return entities.get("space") == "orig" or (
        "sub" in entities and (Path(str(path)).parent.name == "anat" or "label" in entities)
    )


def drawn_on(grid: Grid, anatomies: Sequence[Path]) -> Path | None:
    """The first of these images from which the grid is cut."""
    for path in anatomies:
        if annex.is_unfetched(path) or path.name.partition(".")[0].endswith(_DRAWN):
            continue
        try:
            with collect_notices():
                image = open_image(path)
                if np.prod(image.shape[3:]) == 1 and is_cut_from(grid, grid_of(image, path.name)):
                    return path
        except BayesBoldError:  # an image that nobody asked for must not stop the analysis
            continue
    return None


def is_cut_from(grid: Grid, whole: Grid) -> bool:
    """Whether its voxels are voxels of the other grid, in any order. Editors crop and reorient what they save."""
    to_whole = np.linalg.inv(whole.affine) @ grid.affine
    corners = apply_affine(to_whole, np.array(list(np.ndindex(2, 2, 2))) * (np.array(grid.shape) - 1))
    are_centres = np.abs(corners - np.rint(corners)).max() < 0.05
    are_inside = corners.min() > -0.5 and (corners < np.array(whole.shape) - 0.5).all()
    return bool(
        are_centres and are_inside and np.allclose(np.abs(to_whole[:3, :3]).sum(axis=0), 1, atol=0.01)
    )
