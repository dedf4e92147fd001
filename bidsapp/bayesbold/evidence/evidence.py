"""What one contrast's null maps say. All of its models, decisions and tables share it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.domain.clusters import connected_pieces
from bayesbold.evidence.cluster_test import FWHMS_MM, ClusterTest, cluster_tests, piece_p_values
from bayesbold.evidence.family_wise import peak_distribution
from bayesbold.evidence.neighbour_noise import within_border
from bayesbold.evidence.real_areas import RealAreas
from bayesbold.plugin import Map
from bayesbold.sampler.runner import OnProgress

SIGNS = (1, -1)


@dataclass(frozen=True)
class Calibrated:
    """Both arrays are (2, voxels): for a positive response, and for a negative one."""

    of_voxels: Floats
    """That the voxel responds."""
    of_areas: Floats
    """That the area which holds the voxel is real."""


@dataclass(eq=False)
class Evidence:
    """Of a contrast under some settings. Each part is computed when it is first asked for."""

    contrast: ContrastData
    settings: InferenceSettings
    on_progress: OnProgress = None
    p_active: Calibrated | None = None
    """The probabilities that all of the contrast's results publish, once one of them has made them."""

    @cached_property
    def cluster_test(self) -> ClusterTest:
        fwhms_mm = FWHMS_MM if self.contrast.nulls.holds_when_smoothed else FWHMS_MM[:1]
        (test,) = cluster_tests([self.contrast], self.settings, fwhms_mm)
        return test

    @cached_property
    def real_areas(self) -> RealAreas:
        """Clusters of one sign that overlap, at different scales, count as one area."""
        smallest = [
            of_sign[area].min()
            for of_sign in self.cluster_test.extrapolated_p_values
            for area in connected_pieces(self.contrast.lattice, of_sign < 1)
        ]
        return RealAreas(np.array(smallest))

    def calibrate(self, sign_probabilities: Floats) -> Calibrated:
        """The probability that an area is real, times a fit's own that the voxel belongs to it, (2, voxels)."""
        domain = self.contrast.lattice
        of_voxels = []
        of_areas = []
        p_values = self.cluster_test.extrapolated_p_values
        for sign, membership, cluster_p in zip(SIGNS, sign_probabilities, p_values, strict=True):
            is_member = membership > 0.5
            piece_p = piece_p_values(is_member.astype(np.int8), cluster_p, domain)
            # A doubtful voxel on a border stands or falls with the piece beside it.
            neighbour_p = np.append(piece_p, 1)[domain.graph.neighbours].min(axis=0)
            area_p = np.where(is_member, piece_p, neighbour_p)
            is_own = within_border(self.contrast, np.full(domain.size, sign))
            of_voxels.append(self.real_areas.probability(area_p) * membership * is_own)
            of_areas.append(self.real_areas.probability(np.minimum(piece_p, cluster_p)))
        # Many weak areas must not make any of them sure, where the test finds no signal at all.
        ceiling = _most_probability(float(p_values.min()), self.contrast.nulls.is_approximate)
        return Calibrated(np.minimum(of_voxels, ceiling), np.minimum(of_areas, ceiling))

    def maps(self, effect: Floats, voxels: Ints | slice) -> list[Map]:
        """Further maps of the test, for a fit's effect at these voxels."""
        return []

    def clear_signs(self) -> Floats:
        """(voxels,): +1 or −1 where the unsmoothed t passes a family-wise threshold by itself, and else 0."""
        nulls = self.contrast.nulls
        variance = nulls.observed.variance
        t = nulls.observed.effect / np.sqrt(variance)
        null = peak_distribution(
            lambda maps: maps, nulls.maps, variance, t, nulls.overlaps, self.settings.threads
        )
        signs: Floats = np.sign(t) * (
            np.abs(t) > null.threshold(self.settings.decision.error_rate, np.abs(t).max())
        )
        return signs


def _most_probability(p_value: float, is_approximate: bool) -> float:
    """Of any signal. Simulated null maps have too few weak areas, so then the p alone speaks (Sellke et al. 2001)."""
    if not is_approximate:
        return 1 - p_value
    p_value = min(max(p_value, 1e-30), 1 / np.e)
    return float(1 / (1 - np.e * p_value * np.log(p_value)))
