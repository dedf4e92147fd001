"""The classical cluster test says whether an area exists, and the posterior says where it ends."""

from dataclasses import dataclass, replace

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.config.sections import DecisionConfig
from bayesbold.decisions.decision import Case, Decision, Marginals, signed_labels, size_condition
from bayesbold.decisions.p_active import calibrated_probabilities
from bayesbold.domain import Domain
from bayesbold.evidence.cluster_test import FORMING_Z, ClusterTest, piece_p_values
from bayesbold.evidence.evidence import Evidence
from bayesbold.evidence.neighbour_noise import BORDER_HEIGHT, highest_neighbour, within_border
from bayesbold.notices import Notice, against_error_rate
from bayesbold.plugin import ZMaps

FAINT = 0.75
"""An effect under this many median standard errors is faint."""
F_CANDIDATE_Z = 2.33


@dataclass(frozen=True)
class Candidates:
    """The voxels that may become significant, if their piece touches a significant cluster."""

    labels: Array
    """+1, 0 or −1."""
    p_values: Floats
    """Of the best cluster of the voxel's own sign that holds it."""
    standard: str
    """A sentence that says how they were chosen."""


def decide(case: Case) -> Decision:
    """The rule `cluster`."""
    contrast = case.target.contrast
    lattice = case.given.data.lattice
    test = case.evidence.cluster_test
    if isinstance(case.given.data, ZMaps):  # the model saw z, and only the voxels that all of its maps cover
        test = replace(test.at(case.target.voxels), typical_error=1.0)
    candidates = posterior_candidates(case.posterior, lattice, test, case.settings.decision)
    if case.chosen.is_of_group:
        candidates = _likely_to_respond(candidates, case)
    is_discounted = contrast.estimate.redundancy is not None and not isinstance(case.given.data, ZMaps)
    if is_discounted and case.posterior.activation is not None:
        candidates = _within_borders(candidates, case)
    objection = against_error_rate(case.notices)
    return by_touching(candidates, lattice, case.evidence, objection)


def decide_f(evidence: Evidence) -> Decision:
    """An F contrast has no posterior, so each voxel's own F says where an area ends."""
    contrast = evidence.contrast
    settings = evidence.settings
    p_values = evidence.cluster_test.p_values[0]
    is_candidate = (contrast.z > F_CANDIDATE_Z) & (p_values <= settings.decision.error_rate)
    standard = f"A voxel is a candidate when the z of its own F passes {F_CANDIDATE_Z}."
    candidates = Candidates(is_candidate.astype(np.int8), p_values, standard)
    objection = against_error_rate(contrast.notices)
    return by_touching(candidates, contrast.lattice, evidence, objection)


def posterior_candidates(
    posterior: Marginals, domain: Domain, test: ClusterTest, settings: DecisionConfig
) -> Candidates:
    """The voxels that the model takes for active. The test must be on the posterior's voxels."""
    is_large, about_size = size_condition(posterior, settings)
    p_values = np.where(posterior.mean > 0, test.p_values[0], test.p_values[1])
    if posterior.activation is None:
        # A model that smooths is sure of the sign in much of the brain, which would join all areas into one.
        is_sure = np.maximum(posterior.above, posterior.below) > settings.probability
        is_candidate = (
            is_sure & (p_values <= settings.error_rate) & ~_is_skirt(posterior.mean, domain, test.z)
        )
        standard = (
            f"its sign has a probability over {settings.probability:g} and it is no skirt of a neighbour"
        )
    else:
        # A bell's faint skirt is "active" far beyond anything that the data could show.
        is_candidate = (posterior.activation > 0.5) & (np.abs(posterior.mean) > FAINT * test.typical_error)
        standard = "it is more likely active than not, with an effect that is not faint"
    labels = signed_labels(is_candidate & is_large, posterior.mean)
    return Candidates(labels, p_values, f"A voxel is a candidate when {standard}.{about_size}")


def _likely_to_respond(candidates: Candidates, case: Case) -> Candidates:
    """So that no voxel of a group's map is significant against its own `stat-pactive`."""
    positive, negative = calibrated_probabilities(case).of_voxels[:, case.target.voxels]
    is_likely = np.where(candidates.labels > 0, positive, negative) > 0.5
    standard = f"{candidates.standard} It must also be more likely to respond than not."
    return Candidates(candidates.labels * is_likely, candidates.p_values, standard)


def _within_borders(candidates: Candidates, case: Case) -> Candidates:
    """Interpolation spreads a response into the voxels beside it, and a model can only take those for active."""
    is_own = within_border(case.target.contrast, candidates.labels) > 0.5
    if is_own.all():
        return candidates
    standard = (
        f"{candidates.standard} Its unsmoothed effect must reach about half of its highest neighbour's."
    )
    return Candidates(candidates.labels * is_own, candidates.p_values, standard)


def by_touching(
    candidates: Candidates, domain: Domain, evidence: Evidence, objection: Notice | None
) -> Decision:
    """Keep each connected piece of the candidates that touches a significant cluster of its sign."""
    settings = evidence.settings.decision
    nulls = evidence.contrast.nulls
    piece_p = piece_p_values(candidates.labels, candidates.p_values, domain)
    promise = (
        f"With no signal, the chance of any significant voxel is {settings.error_rate:.1%} or less, by "
        f"{nulls.count} null maps from {nulls.source}."
    )
    description = (
        f"{candidates.standard} Connected candidates are kept if they touch {evidence.cluster_test.description}. "
        f"{objection.text if objection else promise}"
    )
    return Decision(
        rule="cluster",
        labels=signed_labels(piece_p <= settings.error_rate, candidates.labels),
        description=description,
        details={"error_rate": None if objection else settings.error_rate},
        p_values=np.full(domain.size, np.nan) if objection else piece_p,
    )


def _is_skirt(mean: Floats, domain: Domain, classical_z: Floats) -> Bools:
    """Smoothing spreads an edge, which then lies at half its height. A voxel that is clear by itself stays."""
    signs = np.sign(mean)
    border = BORDER_HEIGHT * highest_neighbour(domain, mean, signs)
    is_skirt: Bools = (np.abs(mean) < border) & (classical_z * signs < FORMING_Z)
    return is_skirt
