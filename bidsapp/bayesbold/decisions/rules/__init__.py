"""The decision rules, one in each module."""

from collections.abc import Mapping

from bayesbold.config.models import ChosenModel
from bayesbold.config.sections import DecisionConfig
from bayesbold.decisions.decision import Rule
from bayesbold.decisions.rules import calibrated, cluster, excursion, fdr, loss, ppm
from bayesbold.errors import UsageError
from bayesbold.plugin import NeedsEstimate

DEFAULT_RULE = "cluster"
RULES: Mapping[str, Rule] = {
    "cluster": Rule(cluster.decide, has_error_rate=True),
    "calibrated": Rule(calibrated.decide, has_error_rate=True, needs_smoother=True),
    "ppm": Rule(ppm.decide),
    "fdr": Rule(fdr.decide),
    "loss": Rule(loss.decide, needs_null_fit=True),
    "excursion": Rule(excursion.decide, needs_joint_draws=True),
}


def rule_of(chosen: ChosenModel, settings: DecisionConfig) -> str:
    """The name of the model's rule. It raises for a choice that cannot work, before any work is done."""
    default = chosen.model.default_decision or DEFAULT_RULE
    # A group has one test, whichever model draws the borders.
    name = settings.rule or (DEFAULT_RULE if chosen.is_of_group and default == "calibrated" else default)
    if name not in RULES:
        raise UsageError(f"the model {chosen.model.name} asks for an unknown decision '{name}'")
    if RULES[name].needs_smoother and not isinstance(chosen.needs, NeedsEstimate):
        raise calibrated.no_smoother(chosen)
    null_maps = settings.null_map_count(chosen.is_of_group)
    if RULES[name].has_error_rate and settings.error_rate * (null_maps + 1) < 1:
        raise UsageError(f"an error rate of {settings.error_rate:g} needs more decision.surrogates")
    return name
