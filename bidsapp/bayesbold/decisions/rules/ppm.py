"""A posterior probability map, thresholded voxel by voxel."""

from bayesbold.config.sections import DecisionConfig
from bayesbold.decisions.decision import NO_ERROR_RATE, Case, Decision, Marginals, signed_labels


def decide(case: Case) -> Decision:
    """The rule `ppm`."""
    return by_ppm(case.posterior, case.settings.decision)


def by_ppm(posterior: Marginals, settings: DecisionConfig) -> Decision:
    """Take the voxels whose probability passes the level."""
    if posterior.activation is not None:
        claim = "it is active"
    elif settings.threshold:
        claim = f"its effect is beyond ±{settings.threshold:g}"
    else:
        claim = "its effect is of one sign"
    labels = signed_labels(posterior.probability > settings.probability, posterior.side)
    description = (
        f"A voxel is selected when the posterior probability that {claim} exceeds {settings.probability:g}."
    )
    return Decision("ppm", labels, f"{description} {NO_ERROR_RATE}")
