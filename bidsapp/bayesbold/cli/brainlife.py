"""Runs a brainlife job: `config.json` and `bids/` in the working folder, `output/` and `product.json` out."""

import html
import sys
from pathlib import Path
from typing import Any

from bayesbold.cli.main import guarded
from bayesbold.cli.terminal import one_line, terminal
from bayesbold.errors import BayesBoldError, Failures
from bayesbold.text import read_json

MOST_MESSAGES = 12
LONGEST_MESSAGE = 300
_KEYS = {
    "decision": "decision.rule",
    "space": "space",
    "per_run": "per_run",
    "random_seed": "sampler.random_seed",
}


def _lines(value: Any) -> list[str]:
    parts = value if isinstance(value, list) else str(value or "").replace(";", "\n").splitlines()
    return [str(part).strip() for part in parts if str(part).strip()]


def _analyse(job: dict[str, Any]) -> Failures:
    """brainlife adds keys of its own, and sends an empty field as an empty string."""
    from bayesbold.cli.flags import config_flags
    from bayesbold.config.loading import load_config
    from bayesbold.workflow.levels import run_level

    flags = {target: job[key] for key, target in _KEYS.items() if job.get(key) not in (None, "")}
    if models := " ".join(_lines(job.get("model"))).replace(",", " ").split():
        flags["model"] = models
    # bl2bids puts confounds among the raw files, which the validator rejects.
    flags |= config_flags({"contrast": _lines(job.get("contrasts")), "execution.skip_bids_validation": True})
    with terminal():
        return run_level(
            Path("bids"), Path("output"), "participant", load_config(None, _lines(job.get("set")), flags)
        )


def _run_job() -> Failures:
    from bayesbold.derivatives.files import json_bytes, write_atomically
    from bayesbold.derivatives.reading import read_sections

    try:
        failures = _analyse(read_json(Path("config.json")))
    except BayesBoldError as error:
        failures = [error]
    fits = [
        each.sidecar for section in read_sections(Path("output"), "sub-*/**/*") for each in section.models
    ]
    messages = [("error", str(failure)) for failure in failures]
    messages += dict.fromkeys(("warning", warning) for fit in fits for warning in fit.warnings)
    messages += [("success", fit.headline(fit.contrast.name)) for fit in fits]
    if len(messages) > MOST_MESSAGES:
        messages[MOST_MESSAGES:] = [
            ("warning", f"The report has {len(messages) - MOST_MESSAGES} more messages.")
        ]
    entries = [
        {"type": kind, "msg": html.escape(one_line(text)[:LONGEST_MESSAGE], quote=False)}
        for kind, text in messages
    ]
    write_atomically(Path("product.json"), json_bytes({"brainlife": entries}))
    return failures


if __name__ == "__main__":
    sys.exit(guarded(_run_job))
