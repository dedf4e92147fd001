"""All that exists only to open what an earlier release stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.checks.quality import Quality, judge_run


def has_other_fingerprints(version: str, is_group_model: bool) -> bool:
    """Whether the same inputs and options could give another fingerprint in that release than they do today."""
    # Release 0.3.0 gave a group another default model.
    return version in ("0.1.0", "0.2.0") or (version == "0.3.0" and is_group_model)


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
