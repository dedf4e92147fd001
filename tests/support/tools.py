"""Programs that some tests need."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def need(*names, root=False):
    for name in names:
        if not shutil.which(name, path=PATH):
            pytest.skip(f"{name} is not installed")
    if root and os.geteuid() != 0:
        pytest.skip("this needs root")


def run(*arguments, env=None, check=True, **settings):
    result = subprocess.run(
        [str(each) for each in arguments],
        env={**os.environ, "PATH": PATH, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=900,
        **settings,
    )
    assert not (check and result.returncode), f"{arguments}\n{result.stdout[-2000:]}\n{result.stderr[-3000:]}"
    return result


def validate(dataset):
    run("bids-validator-deno", dataset, "--ignoreWarnings", env={"DENO_NO_UPDATE_CHECK": "1"})
