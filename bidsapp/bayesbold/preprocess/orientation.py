"""Whether a run is mirrored or turned against its T1w image. No header can show that; the brain's folds can."""

from itertools import permutations, product

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Grid, Volume
from bayesbold.notices import Notice, issue, warn
from bayesbold.preprocess.coregistration import GOOD_MATCH, POOR_MATCH, Match, Target, similarity
from bayesbold.preprocess.midline import find_midline
from bayesbold.preprocess.rigid import align_acquisitions
from bayesbold.space.warp import Warp

CLEARLY_BETTER = 1.15
"""A ratio of correlations. A perfectly symmetric phantom gives 1."""
SAME_FOLDS = 1 / CLEARLY_BETTER
"""A correlation that no mirror image could clearly better."""
_SHORTLIST = 3
_ORIENTATIONS = [
    np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)
][1:]
"""The 47 other ways to lay three axes along three."""


def checked_orientation(target: Target, epi: Volume, brain: Bools, match: Match) -> Match:
    """Take a right-angle turn that fits clearly better than `match`, and warn of that or of a mirror image."""
    rivals = _mirror_image(target, epi, brain, match)
    best_so_far = max(rival.correlation for rival in (match, *rivals))
    if match.rival_mm or best_so_far < GOOD_MATCH:
        rivals += _other_orientations(target, epi, brain)
    best = max(rivals, key=lambda rival: rival.correlation, default=match)
    if not _is_clearly_better(best, match):
        return match
    figures = _figures(best, match)
    if np.linalg.det(best.matrix) < 0:
        _warn_of_mirroring("the run", "the T1w image", figures)
        return match
    warn(
        "turned_run",
        f"The run fits the T1w image after a turn through a right angle or two, {figures}, and is registered so. "
        "One of the two headers is wrong, as after a scan in the sphinx position. Check the directions in the figures.",
    )
    return best


def check_mirroring(target: Target, epi: Volume, brain: Bools) -> None:
    """For a run that other software has aligned with the T1w image."""
    match = target.refine(epi, brain, np.eye(4))
    for mirrored in _mirror_image(target, epi, brain, match):
        if _is_clearly_better(mirrored, match):
            _warn_of_mirroring("the run", "the T1w image", _figures(mirrored, match))


def check_later_run(name: str, first: Volume, brain: Bools, later: Volume, to_later: Floats) -> None:
    """Only a task's first run is held against the T1w image, so the others are held against the first."""
    match = Match(to_later, similarity(first, brain, later, Warp(to_later)))
    if match.correlation >= SAME_FOLDS:
        return
    mirrored = _moved(later, np.diag([-1.0, 1, 1, 1]))
    to_mirrored, _ = align_acquisitions(first, brain, mirrored)
    rival = Match(to_mirrored, similarity(first, brain, mirrored, Warp(to_mirrored)))
    if _is_clearly_better(rival, match):
        _warn_of_mirroring(name, "the first run", _figures(rival, match))


def _is_clearly_better(rival: Match, match: Match) -> bool:
    return rival.correlation >= max(POOR_MATCH, CLEARLY_BETTER * match.correlation)


def _figures(rival: Match, match: Match) -> str:
    return f"with a correlation of {rival.correlation:.2f} against {match.correlation:.2f}"


def _warn_of_mirroring(run: str, other: str, figures: str) -> None:
    text = (
        f"The mirror image of {run} fits {other} better than the run itself does, {figures}. Left and right are "
        "swapped in one of the two, so areas may be shown in the wrong hemisphere, and nothing is ruled out. Convert "
        "both scans from DICOM again."
    )
    issue(Notice("mirrored_run", text, forbids_ruling_out=True))


def _mirror_image(target: Target, epi: Volume, brain: Bools, match: Match) -> list[Match]:
    """Mirrored about its own midline, a head stays where it was, so the match needs no new search."""
    midline = find_midline(epi, brain)
    if midline is None:
        return []
    reflection = np.eye(4)
    reflection[:3] -= 2 * np.outer(midline[:3], midline)
    mirrored = target.refine(_moved(epi, reflection), brain, match.matrix)
    return [mirrored._replace(matrix=mirrored.matrix @ reflection)]


def _other_orientations(target: Target, epi: Volume, brain: Bools) -> list[Match]:
    centre = apply_affine(epi.grid.affine, np.argwhere(brain).mean(axis=0))
    moves = []
    for orientation in _ORIENTATIONS:
        move = np.eye(4)
        move[:3] = np.column_stack([orientation, centre - orientation @ centre])
        moves.append(move)
    scores = target.scores_after(epi, brain, moves)
    matches: list[Match] = []
    for number in np.argsort(scores)[::-1][:_SHORTLIST]:
        match = target.register(_moved(epi, moves[number]), brain, tries_turns=not matches)
        matches.append(match._replace(matrix=match.matrix @ moves[number]))
    return matches


def _moved(volume: Volume, matrix: Floats) -> Volume:
    return Volume(volume.values, Grid(volume.grid.shape, matrix @ volume.grid.affine, volume.grid.code))
