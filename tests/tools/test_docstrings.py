"""The public API documents its arguments, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest
from pydantic import BaseModel

from tests.support.tools import ROOT

SOURCE = ROOT / "bidsapp"
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts)
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def public_callables():
    """Our functions and classes at the top of the public modules, and their methods. Each has its dotted name."""
    for module in map(importlib.import_module, ("bayesbold", "bayesbold.plugin", "bayesbold.sampler")):
        for name in module.__all__:
            value = getattr(module, name)
            is_ours = callable(value) and getattr(value, "__module__", "").startswith("bayesbold")
            if not is_ours or (inspect.isclass(value) and issubclass(value, BaseModel | Exception)):
                continue
            yield name, getattr(value, "py_func", value)
            methods = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
            yield from ((f"{name}.{key}", method) for key, method in methods if not key.startswith("_"))


def test_every_public_argument_is_documented():
    found = dict(public_callables())
    assert {"fit_runs", "Cohort", "Sampler.run"} <= set(found)
    undocumented = [
        f"{name}({argument})"
        for name, function in found.items()
        for argument in inspect.signature(function).parameters
        if argument != "self" and not re.search(rf"^ +\*?{argument}: ", inspect.getdoc(function) or "", re.M)
    ]
    assert undocumented == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted
    assert not outcome.failed
