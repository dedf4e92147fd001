"""A voxel-wise family-wise threshold on the posterior z, from null maps that pass through the model's smoother."""

from dataclasses import replace

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.models import ChosenModel
from bayesbold.decisions.decision import Case, Decision, marginals, signed_labels, size_condition
from bayesbold.errors import UsageError
from bayesbold.evidence.evidence import Evidence
from bayesbold.evidence.family_wise import NullDistribution, peak_distribution
from bayesbold.fitting.model import fit_model, make_sampler
from bayesbold.notices import against_error_rate
from bayesbold.plugin import Fit, Map


def decide(case: Case) -> Decision:
    """The rule `calibrated`."""
    contrast = case.target.contrast
    settings = case.settings.decision
    z, null = tested_z(case.chosen, case.fit, case.evidence)
    error_share = contrast.nulls.error_share
    limit = null.threshold(error_share * settings.error_rate, np.abs(z).max())
    is_large, about_size = size_condition(case.posterior, settings)
    objection = against_error_rate(case.notices)
    promise = (
        f"Of {contrast.nulls.count} null maps from {contrast.nulls.source}, at most {settings.error_rate:.1%} pass "
        "that level anywhere in the brain."
    )
    maps = []
    statistic = "its |z|"
    if not contrast.rows[0].is_tested_as_is:
        statistic = "the size of its test statistic (stat-testz, and peak_testz in the tables)"
        maps.append(Map("testz", z, "The z that the threshold applies to, computed as for the null maps."))
    return Decision(
        rule="calibrated",
        labels=signed_labels((np.abs(z) > limit) & is_large, z),
        description=(
            f"A voxel is significant when {statistic} exceeds {limit:.2f}. "
            f"{objection.text if objection else promise}{about_size}"
        ),
        details={"z_threshold": limit, "error_rate": None if objection else settings.error_rate},
        maps=maps,
        signal_p=min(float(null.p_values(np.abs(z)).min()) / error_share, 1.0),
        smallest_p=null.smallest_p / error_share,
    )


def tested_z(chosen: ChosenModel, fit: Fit, evidence: Evidence) -> tuple[Floats, NullDistribution]:
    """The z that the threshold applies to, and the null distribution of its largest size."""
    contrast = evidence.contrast
    settings = evidence.settings
    nulls = contrast.nulls
    if not contrast.rows[0].is_tested_as_is:  # the data and the null maps must pass through one statistic
        fit = fit_model(chosen, nulls.observed, [contrast], make_sampler(settings))
    if fit.smoother is None:
        raise no_smoother(chosen)
    posterior = marginals(fit, 0)
    null = peak_distribution(
        fit.smoother, nulls.maps, posterior.variance, posterior.z, nulls.overlaps, settings.threads
    ).with_ties(nulls.copies)
    if nulls.overlaps is not None:
        null = replace(null, cluster_p=1.0)
        # If the first step passes even so, the cluster test could change nothing, and is spared.
        if null.any_signal(np.abs(posterior.z).max()) > nulls.error_share * settings.decision.error_rate:
            # The cluster test has paid for the search over lags, which this rule does once, at its end.
            null = replace(null, cluster_p=nulls.error_share * evidence.cluster_test.p_value)
    return posterior.z, null


def no_smoother(chosen: ChosenModel) -> UsageError:
    """The refusal of a model that cannot take this rule."""
    return UsageError(
        f"the model {chosen.model.name} has no linear smoother, so it cannot take --decision calibrated"
    )
