"""Compiles the default command's kernels for an image: python ship_kernels.py FOLDER LEVEL ..."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bayesbold.compiler.cache import runnable_levels
from bayesbold.config.sections import DEFAULT_MODEL, LEADING_MODEL

if __name__ == "__main__":
    folder, *levels = sys.argv[1:]
    for level in (each for each in levels if each in runnable_levels()):
        target = {
            "NUMBA_CACHE_DIR": str(Path(folder, level)),
            "NUMBA_CPU_NAME": level,
            "NUMBA_CPU_FEATURES": "",
        }
        with tempfile.TemporaryDirectory() as scratch:
            for command in (
                [Path(sys.executable).with_name("bayesbold"), "--demo", scratch, "--skip-bids-validation"],
                [sys.executable, "-m", "bayesbold.inference.precompile", LEADING_MODEL, DEFAULT_MODEL],
            ):
                subprocess.run(command, env=os.environ | target, check=True)
