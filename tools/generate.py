"""Writes the files that follow from the code: make schemas"""

import json
from pathlib import Path

from pydantic import BaseModel

from bayesbold.cli.boutiques import descriptor
from bayesbold.cli.flags import bids_parser, dicom_parser, group_parser, map_parser
from bayesbold.config.models import json_schema
from bayesbold.config.schema import Config
from bayesbold.derivatives.sidecars import DesignSidecar, MaskSidecar, StatmapSidecar, TableSidecar

ROOT = Path(__file__).parents[1]
_DRAFT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
MARKER = "<!-- The rest is written by `make schemas`. -->"


def _json(content):
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


def _row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _flags():
    parsers, commands = [bids_parser(), map_parser(), group_parser(), dicom_parser()], {}
    for parser in parsers:
        for action in (each for each in parser._actions if each.option_strings and each.dest != "help"):
            takes = "" if action.nargs == 0 else f" {action.metavar or '{' + ','.join(action.choices) + '}'}"
            names = ", ".join(f"`{flag}`" for flag in action.option_strings[1:])
            flag = f"`{action.option_strings[0]}{takes}{' ...' * (action.nargs == '+')}`"
            commands.setdefault((flag + (f"; also {names}" if names else ""), action.help), []).append(
                parser.prog
            )
    for (flag, meaning), names in commands.items():
        short = ", ".join(name.removeprefix("bayesbold-") for name in names)
        yield _row(flag, {"bayesbold, map, group": "analyses"}.get(short, short), meaning)


def _keys(schema, prefix=""):
    for name, field in schema.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from _keys(type(field.default), f"{prefix}{name}.")
        else:
            yield _row(f"`{prefix}{name}`", f"`{json.dumps(field.default)}`", field.description)


def generated():
    introduction = (ROOT / "docs/options.md").read_text(encoding="utf-8").partition(MARKER)[0]
    flags = [
        "## Flags",
        "",
        _row("Flag", "Command", "Meaning"),
        _row("---", "---", "---"),
        *_flags(),
    ]
    keys = [
        "## Config keys",
        "",
        _row("Key", "Default", "Meaning"),
        _row("---", "---", "---"),
        *_keys(Config),
    ]
    sidecars = {
        "statmap": StatmapSidecar,
        "mask": MaskSidecar,
        "design": DesignSidecar,
        "confounds": TableSidecar,
    }
    return {
        **{
            f"schemas/{name}.schema.json": _json(_DRAFT | each.model_json_schema())
            for name, each in sidecars.items()
        },
        "schemas/config.schema.json": _json(json_schema()),
        "schemas/boutiques.json": json.dumps(descriptor(), indent=2) + "\n",
        "docs/options.md": introduction + "\n".join([MARKER, "", *flags, "", *keys, ""]),
    }


if __name__ == "__main__":
    for name, text in generated().items():
        (ROOT / name).write_text(text, encoding="utf-8")
