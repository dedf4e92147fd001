"""A run's design, split into a contrast's regressor under each candidate response and all the rest."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayesbold.arrays import Bools, Floats
from bayesbold.design.family import PLAIN, Family
from bayesbold.first_level.fixed_effects import RunContrast
from bayesbold.first_level.linear_algebra import orthogonal_to, unit_length
from bayesbold.first_level.runs import FittedRun

SPANNED_SHARE = 0.99
"""Of each candidate's regressor, the share of its squared length that is kept out of the residuals."""
MIMICKED_SHARE = 0.5
"""If a shift of the other conditions explains this share of the contrast's regressor, it is modelled."""


def split_weights(contrast: RunContrast) -> tuple[Floats, Floats]:
    """Mixtures of the conditions: the one whose coefficient is the contrast, and those that span the rest."""
    weights = contrast.vector[None, : len(contrast.design.stimuli)]
    return weights / np.sum(weights**2), linalg.null_space(weights).T


@dataclass(frozen=True)
class SplitDesign:
    """Its columns are whitened by the run's mean noise model."""

    run: FittedRun
    own_weights: Floats
    other_weights: Floats
    family: Family
    has_derivatives: bool
    """Whether the other conditions have theirs."""
    others_lag: float = 0.0
    """The other conditions all stay at this one."""
    window: Bools | None = None
    """(time,): the volumes in which the effect is estimated. The rest of the run has a free effect."""

    @classmethod
    def of(cls, run: FittedRun, contrast: RunContrast, family: Family) -> "SplitDesign":
        """With the derivatives that the user asks for."""
        return cls(run, *split_weights(contrast), family, run.design.has_derivatives)

    def columns(self, slice_shift: float = 0.0) -> tuple[Floats, Floats]:
        """An orthonormal basis of the nuisance, and (time, candidates) that are orthogonal to it."""
        run = self.run
        times = run.design.frame_times + slice_shift
        regressors = self.family.courses(
            lambda hrf: run.responses_with(hrf).mixed(self.own_weights), run.design.hrf, times
        )
        others = run.responses.mixed(self.other_weights)
        nuisance = [run.design.nuisance, others.at(times - self.others_lag)]
        if self.has_derivatives:
            nuisance.append(others.slopes_at(times - self.others_lag))
        if self.window is not None:
            nuisance.append(regressors[:, self.family.own, None] * ~self.window[:, None])
        basis = np.linalg.qr(run.whitening @ np.hstack(nuisance))[0]
        regressors = orthogonal_to(basis, self.whitened(regressors))
        if len(others) and self._affords_columns:
            for shape in self.family.distinct_shapes[1:]:
                # Where the contrast's conditions have this shape, the others may have it too.
                alike = run.responses_with(replace(run.design.hrf, shape=shape)).mixed(self.other_weights)
                rivals = linalg.orth(orthogonal_to(basis, run.whitening @ alike.at(times)), rcond=1e-6)
                has_shape = self.family.having(shape)
                regressors[:, has_shape] = orthogonal_to(rivals, regressors[:, has_shape])
        return basis, regressors

    @property
    def _affords_columns(self) -> bool:
        """One more for each other condition. Many columns explain a share by their number alone."""
        return len(self.other_weights) <= self.run.design.degrees_of_freedom / 10

    def whitened(self, courses: Floats) -> Floats:
        """Of (time, courses), the part within the window."""
        within = courses if self.window is None else courses * self.window[:, None]
        whitened: Floats = self.run.whitening @ within
        return whitened

    def guarded_against_mimics(self) -> "SplitDesign":
        """The other conditions get their time derivatives if a shift of theirs could pass for the contrast."""
        if self.has_derivatives or not len(self.other_weights) or not self._affords_columns:
            return self
        rigid, flexible = (
            np.sum(replace(self, family=PLAIN, has_derivatives=option).columns()[1] ** 2)
            for option in (False, True)
        )
        return replace(self, has_derivatives=bool(flexible < (1 - MIMICKED_SHARE) * rigid))

    def span(self, regressors: Floats, size: int) -> Floats:
        """An orthonormal basis that holds the design's own regressor exactly, and the others as well as it can."""
        own = unit_length(regressors[:, [self.family.own]])
        rest = np.linalg.svd(orthogonal_to(own, unit_length(regressors)), full_matrices=False)[0]
        return np.hstack([own, rest[:, : size - 1]])

    def freedom_beside_family(self) -> int:
        """The degrees of freedom that the run keeps if all candidates are taken out of its residuals."""
        nuisance, regressors = self.columns()
        volumes, columns = nuisance.shape
        return int(volumes - columns) - span_size_of(unit_length(regressors))


def span_size_of(regressors: Floats) -> int:
    """How many directions hold `SPANNED_SHARE` of every regressor."""
    _, strengths, mixing = np.linalg.svd(regressors, full_matrices=False)
    shares = np.cumsum((strengths[:, None] * mixing) ** 2, axis=0)
    return 1 + int(np.argmax(shares.min(axis=1) >= SPANNED_SHARE))
