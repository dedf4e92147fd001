"""The public API documents its arguments, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest

from tests.release.interface import python_names
from tests.support.tools import ROOT

SOURCE = ROOT / "bidsapp"
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts)
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def test_every_public_argument_is_documented():
    undocumented = []
    for path, parameters in python_names().items():
        value = importlib.import_module("bayesbold")
        for name in path.split(".")[1:] if parameters else ():
            value = getattr(value, name)
        text = inspect.getdoc(getattr(value, "py_func", value)) or ""
        names = {parameter["name"] for parameter in parameters or ()} - {"self"}
        undocumented += [f"{path}({name})" for name in names if not re.search(rf"^ +\*?{name}: ", text, re.M)]
    assert undocumented == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted
    assert not outcome.failed
