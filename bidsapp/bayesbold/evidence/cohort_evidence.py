"""A group's evidence. One test gives its significant voxels, its areas' probabilities and `stat-pactive`."""

from functools import cached_property

import numpy as np
from scipy import special

from bayesbold.arrays import Floats, Ints
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.evidence.cohort_test import CohortTest, cohort_test
from bayesbold.evidence.evidence import Calibrated, Evidence
from bayesbold.plugin import Map
from bayesbold.sampler.runner import OnProgress
from bayesbold.second_level.nulls import CohortNulls

# The scoreboard chose these, on known patches and on the subjects left out.
EVEN_ODDS_P = 1 / 6
"""An area with this family-wise p is as likely real as not. The odds go as (1 − p) / p."""
SHARE_WITHIN = 0.35
"""Of a real area's voxels, those that are taken to respond before their own z is seen."""
Z_WITHIN = 1.3
"""The posterior z that such a voxel may expect."""
Z_OUTSIDE = 0.5
"""The same outside of the areas. A stronger response would have formed one."""
SHARE_PER_EXCESS = 0.29
"""The share of the remaining brain that responds with each sign, for each unit of `CohortTest.excess_square`."""
MOST_SHARE_OUTSIDE = 0.125


class CohortEvidence(Evidence):
    """Of a term of a group's design."""

    @cached_property
    def cluster_test(self) -> CohortTest:
        rows = [row.nulls for row in self.contrast.rows if isinstance(row.nulls, CohortNulls)]
        return cohort_test(rows, self.settings.decision.error_rate, self.settings.threads, self.on_progress)

    def calibrate(self, sign_probabilities: Floats) -> Calibrated:
        """A voxel responds as a part of a real area, or else on its own.

        Real group effects are dense, and the test shows only their tops. How much else responds is learned from how
        far the rest of the map is wider than the null maps.
        """
        test = self.cluster_test
        odds = (1 - test.p_values) / test.p_values * EVEN_ODDS_P / (1 - EVEN_ODDS_P)
        is_real = odds / (1 + odds)
        # From the other sign's probability, which keeps its digits in the tail.
        z = -special.ndtri(sign_probabilities[::-1].clip(1e-30, 1 - 1e-9))
        share_outside = np.clip(SHARE_PER_EXCESS * test.excess_square, 1e-4, MOST_SHARE_OUTSIDE)
        within = is_real * _responds(z, SHARE_WITHIN, Z_WITHIN)
        outside = (1 - is_real) * _responds(z, share_outside, Z_OUTSIDE)
        return Calibrated(within + outside, is_real + outside)

    def maps(self, effect: Floats, voxels: Ints | slice) -> list[Map]:
        positive, negative = self.cluster_test.p_values[:, voxels]
        p_values = np.where(effect > 0, positive, negative)
        description = (
            "−log₁₀ of the family-wise p of the best cluster that holds the voxel, with its estimate's sign."
        )
        return [Map("logp", np.log10(1 / p_values), description)]

    def clear_signs(self) -> Floats:
        test = self.cluster_test
        # With the cluster test too, so that no second test speaks beside it.
        p_values = np.maximum(test.voxel_p_values, np.where(test.z > 0, *test.p_values))
        signs: Floats = np.sign(test.z) * (p_values <= self.settings.decision.error_rate)
        return signs


def _responds(z: Floats, share: float, expected_z: float) -> Floats:
    """By Bayes's rule, where this share of the voxels responds."""
    probability: Floats = special.expit(special.logit(share) + expected_z * z - expected_z**2 / 2)
    return probability


def evidence_of(
    contrast: ContrastData, settings: InferenceSettings, on_progress: OnProgress = None
) -> Evidence:
    """The kind that suits the contrast's null maps."""
    kind = CohortEvidence if isinstance(contrast.nulls, CohortNulls) else Evidence
    return kind(contrast, settings, on_progress)
