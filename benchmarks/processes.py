"""Runs a command as a user would, and measures it from outside."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

BIN = Path(sys.executable).parent


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    """The largest resident size of any one of its processes."""


def measure(*arguments, env=None):
    # An installed package has its bytecode, so a checkout must be allowed to keep its own.
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [str(each) for each in arguments], stdout=log, stderr=log, env={**inherited, **(env or {})}
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = status, time.perf_counter() - start
        if status:
            log.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{log.read().decode()[-2000:]}")
    return Cost(seconds, usage.ru_maxrss / 1024)


def bayesbold(dataset, out, *flags, level="participant", env=None):
    return measure(BIN / "bayesbold", dataset, out, level, *flags, env=env)


def fastest(costs):
    return min(costs, key=lambda cost: cost.seconds)
