"""Chooses each voxel's response, from the areas that the search finds. Without any, all keep the design's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Bools, Floats, Ints
from bayesbold.design.family import Family
from bayesbold.domain import Domain
from bayesbold.domain.diffusion import Diffusion, dilated, margin_steps
from bayesbold.first_level.estimator import suits_a_subject
from bayesbold.first_level.profile import Profile
from bayesbold.refinement.search import Search

POOLING_FWHM_MM = 8.0
SUBJECT_SD_SECONDS = 3.0
"""Of the prior on the subject's lag, around the design's."""
AREA_SD_SECONDS = 1.5
"""Of the prior on an area's lag, around the subject's."""
FAR_LAG_COST = 3.0
"""The most that this prior takes from the log likelihood, so that a clearly late area is never pulled back."""
SHAPE_COST = 2.0
"""What it takes for any shape but the design's."""
_MODE_WIDTH_SECONDS = 1.0
_MARGIN_STEPS = 2
_QUORUM = 0.25
"""The share of the areas' voxels that must have the design's shape, for the subject to get a latency."""


@dataclass(frozen=True)
class Choice:
    """The chosen candidates, as positions in the family."""

    family: Family
    of_subject: int
    of_voxels: Ints
    is_found: Bools
    """(voxels,): those that the search found significant."""

    @classmethod
    def on_time(cls, family: Family, voxel_count: int) -> "Choice":
        return cls(family, family.own, np.full(voxel_count, family.own), np.zeros(voxel_count, bool))

    @property
    def is_artefact(self) -> Bools:
        """(voxels,): those that follow the stimulus with no delay."""
        is_instant: Bools = self.family.having("instant")[self.of_voxels]
        return is_instant

    @property
    def is_in_area(self) -> Bools:
        """(voxels,): those that were found, and are no artefact."""
        return self.is_found & ~self.is_artefact


def choose(domain: Domain, rows: Sequence[Profile], error_rate: float, threads: int) -> Choice:
    """`rows` holds a t contrast's profile, or one for each of an F contrast's uncorrelated rows."""
    family = rows[0].family
    search = Search(domain, rows)
    areas = search.significant_voxels(error_rate, threads)
    if not areas.any():
        return Choice.on_time(family, domain.size)
    log_likelihoods = search.log_likelihoods() * areas[:, None]

    # A voxel takes the mean over the areas' voxels near it, so its own noise has little say in its response.
    (pooled,) = Diffusion(domain, [POOLING_FWHM_MM]).scales(np.column_stack([log_likelihoods, areas]))
    margin = margin_steps(domain, _MARGIN_STEPS)
    is_near = dilated(domain, areas[:, None], margin)[:, 0] & (pooled[:, -1] > 0)
    local_means = pooled[is_near, :-1] / pooled[is_near, -1:]

    # An area of another shape fits best at some false latency, so it has no say in the subject's.
    is_sustained = family.having("sustained")
    votes = is_sustained[(local_means - SHAPE_COST * ~is_sustained).argmax(axis=1)] & areas[is_near]
    has_quorum = votes.sum() >= _QUORUM * areas.sum()
    subject = _subject_lag(family, log_likelihoods[is_near][votes]) if has_quorum else family.own
    lag_costs = np.minimum(((family.lags - family.lags[subject]) / AREA_SD_SECONDS) ** 2 / 2, FAR_LAG_COST)
    costs = np.where(is_sustained, lag_costs, SHAPE_COST + np.minimum(lag_costs, FAR_LAG_COST - SHAPE_COST))
    of_voxels = np.full(domain.size, subject)
    of_voxels[is_near] = (local_means - costs).argmax(axis=1)
    return Choice(family, subject, of_voxels, areas)


def _subject_lag(family: Family, log_likelihoods: Floats) -> int:
    """The commonest of the voxels' best lags. Where half of the brain is late, a mean would suit neither half."""
    lags = family.lags
    log_prior = np.where(family.having("sustained"), -((lags / SUBJECT_SD_SECONDS) ** 2) / 2, -np.inf)
    counts = np.bincount((log_likelihoods + log_prior).argmax(axis=1), minlength=len(lags))
    density = np.exp(-(((lags[:, None] - lags) / _MODE_WIDTH_SECONDS) ** 2) / 2) @ counts
    return int(np.argmax(density * np.exp(log_prior) * suits_a_subject(family)))
