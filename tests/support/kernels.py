"""Which kernels a process has used. As a script, it rehearses every model and prints what that left out."""

import importlib
import json
import pkgutil
import sys

from numba.core.dispatcher import Dispatcher

from bayesbold.plugin.registry import installed
from tools.rehearse import rehearse


def all_kernels():
    packages = {
        "bayesbold",
        *(type(model).__module__.split(".")[0] for model in map(installed().get, installed().models)),
    }
    kernels = set()
    for package in packages:
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not module.name.endswith("__main__"):
                members = vars(importlib.import_module(module.name)).values()
                kernels |= {member for member in members if isinstance(member, Dispatcher)}
    return kernels


def name_of(kernel):
    return f"{kernel.py_func.__module__}.{kernel.__name__}"


def with_callees(kernel):
    """A kernel's machine code holds that of the kernels which it calls."""
    function = kernel.py_func
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    callees = [other for other in named if isinstance(other, Dispatcher) and other is not kernel]
    return {kernel}.union(*map(with_callees, callees))


if __name__ == "__main__":
    rehearse(list(installed().models))
    kernels = all_kernels()
    used = set().union(*(with_callees(kernel) for kernel in kernels if kernel.signatures))
    json.dump({"kernels": len(kernels), "unused": sorted(map(name_of, kernels - used))}, sys.stdout)
