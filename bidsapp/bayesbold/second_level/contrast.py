"""One contrast of the second-level design, with null maps from flipping the subjects' signs."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.config.steps import NullSettings
from bayesbold.first_level.contrast_data import ContrastData, NullMaps
from bayesbold.first_level.fixed_effects import far_end
from bayesbold.plugin import Estimate, Map
from bayesbold.second_level.cohort import Cohort
from bayesbold.second_level.design import Term
from bayesbold.second_level.gathering import SecondLevel


def group_contrast_data(name: str, level: SecondLevel, term: Term, settings: NullSettings) -> ContrastData:
    """Estimate a term at each voxel alone, under random effects."""
    estimate, between_sd = level.cohort.estimate(term)
    return ContrastData(
        name=name,
        estimate=estimate,
        units=level.units + (f" per unit of {term.per}" if term.per else ""),
        nulls=sign_flip_nulls(level.cohort, term, estimate, settings),
        anatomy=level.anatomy,
        fwhm_voxels=level.fwhm_voxels,
        bound=cache(partial(_plain_bound, level.plain_cohort, term)) if level.plain_cohort else None,
        model_maps=[
            Map("betweensd", between_sd, f"The sd between subjects, in {level.units}."),
            Map("coverage", level.coverage, "The number of subjects with data at the voxel."),
        ],
        subject_effects=partial(_subject_effects, level, term),
    )


def sign_flip_nulls(cohort: Cohort, term: Term, estimate: Estimate, settings: NullSettings) -> NullMaps:
    """The null maps of a term. They are made when they are first asked for."""
    typical_error = float(np.median(np.sqrt(estimate.variance)))
    flips = cache(lambda: cohort.sign_flips(term, typical_error, settings.count, settings.seed))
    signs = cohort.random_signs(settings.count, settings.seed)
    return NullMaps(
        draw=lambda: flips()[1],
        source="flipping the subjects' signs",
        unflipped=lambda: flips()[0],
        copies=(signs == signs[0]).all(axis=0),
    )


def _plain_bound(plain: Cohort, term: Term) -> Floats:
    """Taking out the shared noise can take signal with it, so the plain estimates must exclude an effect too."""
    estimate, _ = plain.estimate(term)
    return far_end(estimate, estimate.variance)


def _subject_effects(level: SecondLevel, term: Term, clusters: Sequence[Ints]) -> dict[str, Sequence[Any]]:
    table: dict[str, Sequence[Any]] = {
        "subject": [row["subject"] for row in level.subjects],
        "regressor": (level.cohort.design @ term.weights).tolist(),
    }
    for number, means in enumerate(level.cohort.means(clusters), 1):
        table[f"cluster_{number}"] = means.tolist()
    return table
