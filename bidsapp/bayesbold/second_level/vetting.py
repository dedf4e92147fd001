"""A first look at a cohort, for copies of a subject, and for variances or covariates that cannot be true."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesbold.checks.copies import copied_maps
from bayesbold.checks.group_input import check_covariates, check_variances, has_one_sign
from bayesbold.dataset.effect_maps import SubjectMaps
from bayesbold.errors import DataError
from bayesbold.notices import issue, warn
from bayesbold.second_level.design import SPARE_SUBJECTS, GroupDesign
from bayesbold.second_level.subject_maps import Layout, read_subject
from bayesbold.text import listed

_SAMPLE_VOXELS = 8000


class Vetted(NamedTuple):
    """What the first look found."""

    subjects: Sequence[SubjectMaps]
    """Without variances that their maps contradict."""
    copies: Collection[int]
    """The numbers of those that repeat another."""
    has_one_sign: bool


def vetted(subjects: Sequence[SubjectMaps], layout: Layout, design: GroupDesign) -> Vetted:
    """From a sample of the voxels, before any mask is applied."""
    names = [subject.name for subject in subjects]
    issue(*check_covariates(names, design.columns))
    effects = []
    variances = []
    voxels = None
    for subject in subjects:
        effect, variance = read_subject(subject, layout)
        if voxels is None:
            with_data = np.flatnonzero(np.isfinite(effect))
            voxels = with_data[:: max(1, len(with_data) // _SAMPLE_VOXELS)]
        effects.append(effect.ravel()[voxels])
        if variance is not None:
            variances.append(variance.ravel()[voxels])

    copies = copied_maps(np.array(effects))
    if copies:
        pairs = listed((f"{names[copy]} repeats {names[first]}" for copy, first in copies.items()), 20)
        if len(subjects) - len(copies) < len(design.columns) + SPARE_SUBJECTS:
            raise DataError(f"{pairs}, and too few subjects remain")
        warn(
            "repeated_subject",
            f"{pairs}. Only the first of each pair counts. Check the files and their labels.",
        )
    notices = check_variances(np.array(effects), np.array(variances), design.matrix) if variances else []
    issue(*notices)
    if notices:
        subjects = [
            replace(subject, maps=[replace(own, variance=None) for own in subject.maps])
            for subject in subjects
        ]
    return Vetted(subjects, copies, has_one_sign(np.array(effects)))
