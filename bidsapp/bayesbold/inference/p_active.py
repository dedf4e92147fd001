"""The calibrated probability that a voxel responds: that its area is real, times that it belongs to that area.

It describes the data, so all models of a contrast share it. The second factor always comes from the leading model:
one that smooths is sure of an effect's sign far beyond the border of an area.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.models import leading_model
from bayesbold.config.steps import InferenceSettings
from bayesbold.domain.clusters import connected_pieces
from bayesbold.first_level.contrast_data import ContrastData
from bayesbold.inference.cluster_test import cluster_test
from bayesbold.inference.decision import Case, Decision
from bayesbold.inference.fitting import fit_model, make_sampler
from bayesbold.inference.neighbour_noise import redundancy, within_border
from bayesbold.inference.real_areas import RealAreas
from bayesbold.inference.rules.cluster import piece_p_values
from bayesbold.notices import against_error_rate, note
from bayesbold.plugin import Estimate, Fit, Map

SIGNS = (1, -1)


@dataclass(frozen=True)
class Calibrated:
    """Both arrays are (2, voxels): for a positive response, and for a negative one."""

    of_voxels: Floats
    of_areas: Floats
    """That the area which holds the voxel is real."""


_calibrated: WeakKeyDictionary[ContrastData, Calibrated] = WeakKeyDictionary()


def with_p_active(decision: Decision, case: Case) -> Decision:
    """Add the map, and each area's probability. A note says why not, where nothing could calibrate them."""
    contrast = case.target.contrast
    if cause := _obstacle(case):
        note(
            "no_calibrated_probability",
            f"There is no calibrated probability of a response (stat-pactive), since {cause}. A model's own "
            "probabilities are usually too sure.",
        )
        return decision
    if contrast not in _calibrated:
        _calibrated[contrast] = calibrate(contrast, _leading_fit(case), case.settings)
    calibrated = _calibrated[contrast]
    voxels = np.arange(contrast.estimate.lattice.size)[case.target.voxels]
    # A sparse posterior's mean is exactly 0 in much of the brain.
    mean = case.posterior.mean
    is_positive = np.where(mean == 0, contrast.estimate.effect[voxels], mean) > 0
    sides = np.where(is_positive, 0, 1)
    description = (
        "The probability that the voxel responds with its estimate's sign, calibrated on the data's own noise. A "
        "response that is too weak for these data to show counts as none, so a low value rules nothing out."
    )
    p_active = calibrated.of_voxels[sides, voxels]
    return replace(
        decision,
        maps=[*decision.maps, Map("pactive", p_active, description)],
        area_probabilities=calibrated.of_areas[sides, voxels],
    )


def calibrate(contrast: ContrastData, leading_fit: Fit, settings: InferenceSettings) -> Calibrated:
    """From the cluster test, and from the leading model's probabilities of each sign."""
    domain = contrast.estimate.lattice
    p_values = cluster_test(contrast, settings).extrapolated_p_values
    areas = real_areas(contrast, settings)
    own_maps = {own.stat: own.values for own in leading_fit.maps}
    of_voxels = []
    of_areas = []
    for sign, stat, cluster_p in zip(SIGNS, ("positive", "negative"), p_values, strict=True):
        membership = own_maps[stat]
        is_member = membership > 0.5
        piece_p = piece_p_values(is_member.astype(np.int8), cluster_p, domain)
        # A doubtful voxel on a border stands or falls with the piece beside it.
        neighbour_p = np.append(piece_p, 1)[domain.graph.neighbours].min(axis=0)
        area_p = np.where(is_member, piece_p, neighbour_p)
        is_own = within_border(contrast, np.full(domain.size, sign))
        of_voxels.append(areas.probability(area_p) * membership * is_own)
        of_areas.append(areas.probability(np.minimum(piece_p, cluster_p)))
    return Calibrated(np.array(of_voxels), np.array(of_areas))


def real_areas(contrast: ContrastData, settings: InferenceSettings) -> RealAreas:
    """Clusters of one sign that overlap, at different scales, count as one area."""
    p_values = cluster_test(contrast, settings).extrapolated_p_values
    domain = contrast.estimate.lattice
    smallest = [of_sign[area].min() for of_sign in p_values for area in connected_pieces(domain, of_sign < 1)]
    return RealAreas(np.array(smallest))


def _obstacle(case: Case) -> str | None:
    if case.target.contrast.nulls.is_approximate:
        return "a map alone gives no null maps of its own noise"
    if against_error_rate(case.notices):
        return "the result has no error rate"
    return None


def discounted_estimate(contrast: ContrastData) -> Estimate:
    """The estimate that compares with the null maps, with its redundancy."""
    estimate = contrast.tested_estimate
    return replace(estimate, redundancy=redundancy(contrast)) if estimate.redundancy is None else estimate


def _leading_fit(case: Case) -> Fit:
    """The leading model at its defaults. In the default analysis, that is the fit at hand."""
    contrast = case.target.contrast
    leading = leading_model()
    is_leading = (case.chosen.name, case.chosen.options) == (leading.name, leading.options)
    if is_leading and contrast.estimate.redundancy is not None:
        return case.fit
    return fit_model(leading, discounted_estimate(contrast), 1, make_sampler(case.settings), contrast.name)
