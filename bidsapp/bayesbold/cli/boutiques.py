"""The Boutiques descriptor (BEP027), made from the command line's own definition."""

import argparse
from pathlib import Path
from typing import Any

from bayesbold import __version__
from bayesbold.cli.flags import LEVELS, bids_parser

_REQUIRED_IDS = {
    "bids_dir": "InputDataset",
    "out_dir": "OutputLocation",
    "level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
    "participant_label": "SubjectLabel",
    "session_label": "SessionLabel",
    "task": "TaskLabel",
}
_NOT_AN_ANALYSIS = ("demo", "bids_exec_spec", "list_models")
_MAY_NOT_EXIST = ("out_dir", "execution.work_dir")


def descriptor() -> dict[str, Any]:
    """The descriptor, ready for `json.dumps`."""
    parser = bids_parser()
    actions = [each for each in parser._actions if each.dest not in _NOT_AN_ANALYSIS]
    inputs = [_input(each) for each in sorted(actions, key=lambda action: bool(action.option_strings))]
    return {
        "name": "BayesBOLD",
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "Results", "name": "BIDS derivatives and reports", "path-template": "[OutputLocation]"}
        ],
        "tags": {"domain": ["neuroimaging", "fmri"]},
        "custom": {"BIDSAppSpecVersion": "0.1.0"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    words = action.dest.rpartition(".")[2] if action.dest != "decision.rule" else "decision"
    identifier = _REQUIRED_IDS.get(action.dest, words.title().replace("_", ""))
    is_file = (action.type is Path and action.dest not in _MAY_NOT_EXIST) or action.dest == "derivatives"
    kind = (
        "Flag" if action.nargs == 0 else "Number" if action.type is int else "File" if is_file else "String"
    )
    choices = list(LEVELS) if action.dest == "level" else list(action.choices or ())
    entry = {
        "id": identifier,
        "name": words.replace("_", " "),
        "description": action.help,
        "type": kind,
        "value-key": f"[{identifier}]",
        "optional": bool(action.option_strings),
    }
    extras = {
        "command-line-flag": next((flag for flag in action.option_strings if flag.startswith("--")), None),
        "list": action.nargs == "+" or action.dest == "bids_dir",
        "max-list-entries": int(action.dest == "bids_dir"),
        "integer": action.type is int,
        "value-choices": choices,
    }
    return entry | {key: value for key, value in extras.items() if value}
