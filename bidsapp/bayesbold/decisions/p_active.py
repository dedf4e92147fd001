"""The calibrated probability that a voxel responds: that its area is real, times that it belongs to that area.

It describes the data, so all models of a contrast share it. The second factor always comes from the leading model:
one that smooths is sure of an effect's sign far beyond the border of an area.
"""

from dataclasses import replace

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.models import leading_model
from bayesbold.config.sections import DEFAULT_MODEL, GROUP_MODEL
from bayesbold.contrast.data import ContrastData
from bayesbold.decisions.decision import Case, Decision, marginals
from bayesbold.evidence.evidence import Calibrated
from bayesbold.evidence.neighbour_noise import redundancy
from bayesbold.fitting.inputs import fit_input
from bayesbold.fitting.model import fit_model, make_sampler
from bayesbold.notices import against_error_rate, note
from bayesbold.plugin import Estimate, Fit, Map


def with_p_active(decision: Decision, case: Case) -> Decision:
    """Add the map, and each area's probability. A note says why not, where nothing could calibrate them."""
    contrast = case.target.contrast
    if against_error_rate(case.notices):
        note(
            "no_calibrated_probability",
            "There is no calibrated probability of a response (stat-pactive), since the result has no error rate. "
            "Its other probabilities may be too sure.",
        )
        return decision
    calibrated = calibrated_probabilities(case)
    voxels = np.arange(contrast.lattice.size)[case.target.voxels]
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


def calibrated_probabilities(case: Case) -> Calibrated:
    """Those of the case's contrast. The first result to ask makes them."""
    evidence = case.evidence
    if evidence.p_active is None:
        evidence.p_active = evidence.calibrate(sign_probabilities(_leading_fit(case)))
    return evidence.p_active


def calibration_factors(case: Case, decision: Decision) -> Floats | None:
    """(2, voxels): what calibrates the fit's own probabilities of each sign.

    None leaves them as they are, for whoever has asked for a paper's model, or for a paper's rule.
    """
    if case.chosen.model.name not in (DEFAULT_MODEL, GROUP_MODEL) or decision.rule != "cluster":
        return None
    own = sign_probabilities(case.fit)
    factors: Floats = np.minimum(calibrated_probabilities(case).of_voxels / np.maximum(own, 1e-30), 1)
    return factors


def sign_probabilities(fit: Fit) -> Floats:
    """(2, voxels): a fit's own probability of a positive response, and of a negative one."""
    if fit.sign_probabilities is not None:
        return fit.sign_probabilities
    posterior = marginals(fit, 0)
    return np.array([posterior.above, posterior.below])


def discounted_estimate(contrast: ContrastData) -> Estimate:
    """The estimate that compares with the null maps, with its redundancy."""
    return replace(contrast.nulls.observed, redundancy=redundancy(contrast.nulls))


def _leading_fit(case: Case) -> Fit:
    """The leading model at its defaults. In the default analysis, that is the fit at hand."""
    contrast = case.target.contrast
    leading = leading_model(case.chosen.is_of_group)
    if case.chosen.is_of_group:
        if case.chosen == leading:
            return case.fit
        data = fit_input(leading, [contrast], [contrast], case.settings).data
    else:
        if case.chosen == leading and contrast.estimate.redundancy is not None:
            return case.fit
        data = discounted_estimate(contrast)
    return fit_model(leading, data, [contrast], make_sampler(case.settings))
