"""One contrast of the second-level design, with its null maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.config.steps import NullSettings
from bayesbold.contrast.data import ContrastData, Row, mean_square_t
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.origin import Origin
from bayesbold.contrast.statistics import far_end
from bayesbold.design.signs import UNKNOWN, SignNames
from bayesbold.errors import DataError
from bayesbold.plugin import Estimate, Map, Table
from bayesbold.second_level.cohort import SpooledCohort
from bayesbold.second_level.design import Term, ignores_level
from bayesbold.second_level.gathering import SecondLevel
from bayesbold.second_level.nulls import CohortNulls

MOST_SUBJECT_COLUMNS = 20


@dataclass(frozen=True, eq=False)
class FromCohort(Origin):
    """What the subjects add to a term's results."""

    level: SecondLevel
    term: Term
    between_sd: Floats

    @property
    def scale(self) -> float:
        """What brings the effect to a standard size. A slope is then per sd, so that years and months give one map."""
        return float(self.level.design.mean_square(self.term) ** 0.5 / self.level.cohort.unit)

    @property
    def model_maps(self) -> list[Map]:
        return [
            Map("betweensd", self.between_sd, f"The sd between subjects, in {self.level.units}."),
            Map("coverage", self.level.coverage, "The number of subjects with data at the voxel."),
        ]

    def cluster_tables(self, clusters: Sequence[Ints]) -> list[Table]:
        cohort = self.level.cohort
        columns: dict[str, Sequence[Any]] = {
            "subject": [row["subject"] for row in self.level.subjects],
            "regressor": (cohort.design @ self.term.weights[0]).tolist(),
        }
        for number, means in enumerate(cohort.means(clusters[:MOST_SUBJECT_COLUMNS]), 1):
            columns[f"cluster_{number}"] = means.tolist()
        description = (
            "Each subject's mean effect in each cluster. Choosing clusters by their effect inflates it."
        )
        return [Table("subjects", description, columns)]

    def bound(self, estimate: Estimate, nulls: NullMaps) -> Floats:
        """Taking out the shared noise can take signal with it, so the plain estimates must exclude an effect too."""
        estimates = (estimate, *self._plain_estimates)
        return np.asarray(np.max([far_end(each, each.variance) for each in estimates], axis=0))

    @cached_property
    def _plain_estimates(self) -> list[Estimate]:
        plain = self.level.plain_cohort
        return [plain.estimate(row, self.term.groups)[0] for row in self.term.weights] if plain else []


def term_rows(cohort: SpooledCohort, term: Term, settings: NullSettings) -> tuple[list[Row], Floats]:
    """The term's rows under random effects, at each voxel alone; and the sd between subjects."""
    rows = []
    for weights in _uncorrelated(term.weights, cohort.design):
        estimate, between_sd = cohort.estimate(weights, term.groups)
        rows.append(Row(estimate, CohortNulls(cohort, term, weights, estimate, settings)))
    return rows, between_sd


def _uncorrelated(weights: Floats, design: Floats) -> Floats:
    """Each row less what the earlier ones tell of it, by ordinary least squares. The first stays as it is."""
    triangle = np.linalg.cholesky(weights @ np.linalg.solve(design.T @ design, weights.T))
    rotated: Floats = np.linalg.solve(triangle / triangle.diagonal(), weights)
    return rotated


def group_contrast_data(
    name: str, level: SecondLevel, term: Term, settings: NullSettings, sign_names: SignNames = UNKNOWN
) -> ContrastData:
    """The data of a term."""
    if level.one_signed_map and not all(ignores_level(level.cohort.design, row) for row in term.weights):
        raise DataError(
            f"{level.one_signed_map}: it and the other maps have one sign, as accuracies do, so '{name}' differs from "
            "0 everywhere; give the value that means no effect, as in --set group.null_value=0.5"
        )
    rows, between_sd = term_rows(level.cohort, term, settings)
    return ContrastData(
        name=name,
        rows=rows,
        units=level.units + (f" per unit of {term.per}" if term.per else ""),
        sign_names=sign_names,
        anatomy=level.anatomy,
        fwhm_voxels=level.fwhm_voxels,
        origin=FromCohort(level, term, between_sd),
        f=mean_square_t(rows) if len(rows) > 1 else None,
    )
