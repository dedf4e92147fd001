"""All that exists only because an earlier release stored it, or because scripts of that time read it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.checks.quality import Quality, judge_run
from bayesbold.config.models import choose_model
from bayesbold.config.schema import Config
from bayesbold.config.sections import DEFAULT_MODEL
from bayesbold.dataset.runs import Run
from bayesbold.inference.results import ContrastResult, ModelResult
from bayesbold.inference.rules.loss import by_loss
from bayesbold.plugin import ZMaps

Recipes = Mapping[str, Sequence[Any]]
"""By release, the parts that its fingerprint was made of."""

_OF_BOTH_RELEASES: dict[str, dict[str, Any]] = {
    "DesignConfig": {"learn_latency": False, "shared_noise": False},
    "DecisionConfig": {"lesion_margin_mm": 0.0},
    "Samcar2Options": {"free_noise": True, "correlation_roughness": None},
}
FORMER_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "0.2.0": _OF_BOTH_RELEASES,
    "0.1.0": {
        **_OF_BOTH_RELEASES,
        "PointProcessOptions": {
            "expected_centres": 20.0,
            "height": 2.0,
            "max_height": 50.0,
            "width": 12.0,
            "max_width": 30.0,
        },
        "SvcOptions": {"intercept": True},
        "UnitNoiseOptions": {"noise_variance": None},
        "Samcar3Options": {"noise_variance": None},
    },
}
"""By release and by class of settings, the defaults that have changed since."""


def is_kept_from_before_refinement(version: str | None) -> bool:
    """Such a result is whole without `desc-refined`, which its models never saw."""
    return version in ("0.1.0", "0.2.0")


def former_design_recipes(run: Run, parts: Sequence[Any]) -> Recipes:
    """Release 0.1.0 read no field maps."""
    return {"0.1.0": [(replace(run, fieldmap=None).files, *parts)]}


def former_group_mask_recipes(parts: Sequence[Any]) -> Recipes:
    """Release 0.1.0 had no weights of sessions, no choice of a volume, and no regions for laterality."""
    return {"0.1.0": parts}


def former_group_result_recipes(mask_fingerprint: object, mean_square: float, config: Config) -> Recipes:
    """Release 0.1.0 had one model, with a slope's prior in its covariate's units, and one recipe for all results."""
    options = choose_model(DEFAULT_MODEL, config).options
    rate = options.model_dump()["precision_rate"] / mean_square
    in_units = options.model_copy(update={"precision_rate": rate})
    return {"0.1.0": [mask_fingerprint, [in_units, config.sampler, config.decision, None]]}


def upgraded_sidecar(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored sidecar's content, with the keys that its release did not write yet. The file stays as it is."""
    content = dict(stored)
    if "Notices" in content or not isinstance(content.get("Warnings"), list):
        return content
    # Up to release 0.2.0, a warning was a bare sentence.
    content["Notices"] = [
        {"Code": "earlier_release", "Severity": "warning", "Text": text} for text in content["Warnings"]
    ]
    if isinstance(content.get("Decision"), dict):
        content |= _former_verdict(content)
    return content


def _former_verdict(content: Mapping[str, Any]) -> dict[str, Any]:
    decision = dict(content["Decision"])
    options = content.get("Options")

    def option(section: str, key: str) -> Any:
        settings = options.get(section) if isinstance(options, dict) else None
        return settings.get(key) if isinstance(settings, dict) else None

    # Release 0.1.0 wrote no ErrorRate, and had one rule with such a rate.
    if "ErrorRate" not in decision and decision.get("Rule") == "calibrated":
        decision["ErrorRate"] = option("decision", "error_rate")
    # Both releases stated a rate, and a p-value, where the pilot had taken them away.
    if option("design", "hrf_pilot") and content.get("Runs"):
        return {"Decision": decision | {"ErrorRate": None}, "Evidence": None}
    return {"Decision": decision}


def former_quality(
    is_censored: Bools, displacements: Floats | None, temporal_snr: float | None, degrees_of_freedom: int
) -> Quality:
    """Judge a run of release 0.1.0, which stored the figures but no verdict."""
    return judge_run(float(is_censored.mean()), displacements, temporal_snr or np.inf, degrees_of_freedom)


def with_loss_scale(result: ContrastResult) -> ContrastResult:
    """Add the outputs of the rule `loss` to a model of Z maps, whose default rule that was in release 0.1.0."""
    if not isinstance(result, ModelResult):
        return result
    if result.decision.rule != "cluster" or not isinstance(result.case.given.data, ZMaps):
        return result
    loss = by_loss(result.case.posterior, result.case.settings.decision)
    details = {**loss.details, "noise_voxels": None, **result.decision.details}
    return replace(
        result, maps=[*result.maps, *loss.maps], decision=replace(result.decision, details=details)
    )
