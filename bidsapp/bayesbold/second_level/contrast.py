"""One contrast of the second-level design, with null maps from flipping the subjects' signs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Float32s, Floats, Ints
from bayesbold.config.steps import NullSettings
from bayesbold.contrast.data import ContrastData, Row, mean_square_t
from bayesbold.contrast.nulls import NullMaps
from bayesbold.contrast.origin import Origin
from bayesbold.contrast.statistics import far_end
from bayesbold.design.signs import UNKNOWN, SignNames
from bayesbold.plugin import Estimate, Map, Table
from bayesbold.second_level.cohort import SpooledCohort
from bayesbold.second_level.design import Term
from bayesbold.second_level.gathering import SecondLevel

MOST_SUBJECT_COLUMNS = 20


class SignFlips(NullMaps):
    """The null maps of one row of a term."""

    source = "flipping the subjects' signs"

    def __init__(
        self,
        cohort: SpooledCohort,
        row: Floats,
        groups: Ints | None,
        estimate: Estimate,
        settings: NullSettings,
    ) -> None:
        typical_error = float(np.median(np.sqrt(estimate.variance)))
        self._signs = cohort.random_signs(settings.count, settings.seed)
        self._flip = partial(cohort.sign_flips, row, groups, typical_error, self._signs)

    @cached_property
    def _flipped(self) -> tuple[Estimate, Float32s]:
        return self._flip()

    @property
    def observed(self) -> Estimate:
        return self._flipped[0]

    @property
    def maps(self) -> Float32s:
        return self._flipped[1]

    @property
    def copies(self) -> Bools:
        return np.asarray((self._signs == self._signs[0]).all(axis=0))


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
        rows.append(Row(estimate, SignFlips(cohort, weights, term.groups, estimate, settings)))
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
