"""Compiles models' kernels into the cache, by fitting a tiny map: python -m bayesbold.fitting.precompile MODEL ..."""

import atexit
import inspect
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesbold.compiler.cache import compiled_marker
from bayesbold.config.models import ChosenModel, choose_model
from bayesbold.config.schema import Config
from bayesbold.plugin import Estimate, NeedsEstimate
from bayesbold.resources import collect_garbage_seldom
from bayesbold.sampler import Lattice, Sampler


def compile_in_background(models: Sequence[ChosenModel]) -> None:
    """In another process, while this one reads the data. Whatever it has not finished is compiled here as usual."""
    wanted = [
        each
        for each in models
        if each.needs == NeedsEstimate() and (path := _marker(each)) and not path.exists()
    ]
    if wanted:
        # From the last: this process comes to the first before the other could finish it.
        command = [sys.executable, "-P", "-m", __name__, *(each.name for each in reversed(wanted))]
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        atexit.register(process.wait)
        atexit.register(process.terminate)


def _marker(chosen: ChosenModel) -> Path | None:
    return compiled_marker(Path(inspect.getfile(type(chosen.model))).parent, chosen.name)


def compile_model(chosen: ChosenModel) -> None:
    """For a model that takes an estimate alone. A marker then spares later runs the other process."""
    lattice = Lattice(np.ones((4, 4, 4), bool))
    effect, ones = np.sin(np.arange(lattice.size)), np.ones(lattice.size)
    sampler = Sampler(chains=2, warmup=25, draws=8)
    fit = chosen.model.fit(Estimate(lattice, effect, ones, 50 * ones, 50 * ones), chosen.options, sampler)
    if fit.smoother:
        fit.smoother(effect[:, None])
    if marker := _marker(chosen):
        marker.parent.mkdir(exist_ok=True)
        marker.touch()


if __name__ == "__main__":
    collect_garbage_seldom()
    for name in sys.argv[1:]:
        compile_model(choose_model(name, Config()))
