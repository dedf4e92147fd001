"""Brings a task's later runs into the world of its first."""

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.runs import NATIVE, T1W_SPACES
from bayesbold.notices import note, warn
from bayesbold.preprocess.orientation import check_later_run
from bayesbold.preprocess.reference import Reference
from bayesbold.preprocess.registrations import Registrations
from bayesbold.preprocess.rigid import align_acquisitions, can_align

POOR_AGREEMENT = 0.8
SAME_SPACE_MM = 1.0


def to_later_run(
    first: Acquisition,
    registrations: Registrations,
    other: Acquisition,
    reference: Reference,
    settings: Preprocessing,
) -> Floats | None:
    """From the first run's world to another's; None where they share it."""
    if other is first or "motion" in settings.ignore:
        return None
    # fMRIPrep can give each session a T1w space of its own, and the runs' names do not say whether it did.
    is_other_visit = registrations.own in T1W_SPACES and other.run.entities.get(
        "ses"
    ) != first.run.entities.get("ses")
    own = Registrations(reference.volume, reference.brain, NATIVE if is_other_visit else registrations.own)
    matrix = alignment(registrations, own, other.run.name)
    if matrix is None or not is_other_visit:
        return matrix
    points = apply_affine(first.grid.affine, np.argwhere(registrations.brain))
    distance_mm = np.linalg.norm(apply_affine(matrix, points) - points, axis=1).mean()
    if distance_mm < SAME_SPACE_MM:
        return None
    note(
        "sessions_aligned",
        f"{other.run.name} lies {distance_mm:.0f} mm from {first.run.name}, as when each session has a T1w space of "
        "its own. It is aligned with that run, in whose space the maps lie.",
    )
    return matrix


def alignment(first: Registrations, other: Registrations, name: str) -> Floats | None:
    """From one acquisition's world to another's; None where they share it, or cannot be aligned."""
    is_own_space = other.own == NATIVE and other.is_image
    if other is first or not (is_own_space and can_align(other.reference.grid)):
        return None
    matrix, agreement = align_acquisitions(first.reference, first.brain, other.reference)
    if agreement < POOR_AGREEMENT:
        warn(
            "poor_run_alignment",
            f"{name} aligns poorly with the first run (correlation {agreement:.2f}); analyse them apart.",
        )
    check_later_run(name, first.reference, first.brain, other.reference, matrix)
    return matrix
