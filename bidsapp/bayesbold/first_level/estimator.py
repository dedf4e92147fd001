"""The one estimator behind every test of a subject's runs: some candidate responses, and some shared noise.

The plain fit is the case of one candidate and no shared noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.checks.clock import PLAUSIBLE_SECONDS
from bayesbold.design.family import PLAIN, Family
from bayesbold.first_level.fixed_effects import RunContrast, run_weights
from bayesbold.first_level.profile import Profile, fixed_effects
from bayesbold.first_level.run_scan import scan_run
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.split_design import SplitDesign, split_weights

CLEAR_CHI_SQUARE = 30.0
"""By this much a series' fit must exceed chance before it says anything of the timing."""


@dataclass(frozen=True)
class RowInRuns:
    """One row of a contrast, with an item for each run."""

    runs: Sequence[FittedRun]
    fits: Sequence[RunContrast]
    surrogates: Sequence[Floats]
    """(time, maps)."""


@dataclass(frozen=True)
class Estimator:
    """Its defaults give the plain fit."""

    family: Family = PLAIN
    is_search: bool = False
    """Whether any candidate may be chosen. Otherwise the others only bound the effect."""
    removes_noise: bool = False
    window: Bools | None = None
    """(time,): of a single run, the volumes in which the effect is estimated."""

    def profile(self, row: RowInRuns, protected: Floats | None = None) -> Profile:
        """`protected` holds the signs of the areas whose response the shared noise must not take."""
        others_lag = self._others_lag(row) if self.is_search else 0.0
        of_runs = (
            scan_run(
                self.design(run, fit, others_lag),
                surrogates,
                fit.variance,
                is_search=self.is_search,
                removes_noise=self.removes_noise,
                protected=protected,
            )
            for run, fit, surrogates in zip(row.runs, row.fits, row.surrogates, strict=True)
        )
        return fixed_effects(run_weights(row.fits).tolist(), of_runs, row.fits[0].is_part)

    def design(self, run: FittedRun, fit: RunContrast, others_lag: float = 0.0) -> SplitDesign:
        """What it fits to one run."""
        design = replace(SplitDesign.of(run, fit, self.family), others_lag=others_lag, window=self.window)
        return design.guarded_against_mimics() if self.is_search else design

    def _others_lag(self, row: RowInRuns) -> float:
        """The lag at which the conditions' other combinations fit best, or 0 where they show no clear response.

        They are no part of the contrast, so this choice costs none of its error rate.
        """
        lags = self.family.lags[suits_a_subject(self.family)]
        evidence = np.zeros(len(lags))
        for run, fit in zip(row.runs, row.fits, strict=True):
            others = run.responses.mixed(split_weights(fit)[1])
            if not len(others):
                continue
            coarse = run.coarse
            bases = coarse.bases(others.at(run.design.frame_times - lags[:, None]))
            chi_square = coarse.chi_squares(bases) - len(others)
            is_clear = chi_square.max(axis=0) > CLEAR_CHI_SQUARE
            evidence += chi_square[:, is_clear].sum(axis=1)
        return float(lags[evidence.argmax()]) if evidence.any() else 0.0


def suits_a_subject(family: Family) -> Bools:
    """(candidates,): those that a whole brain may have."""
    earliest, latest = PLAUSIBLE_SECONDS
    return family.having("sustained") & (family.lags >= earliest) & (family.lags <= latest)
