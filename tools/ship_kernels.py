"""Compiles the models' kernels for an image: python ship_kernels.py FOLDER --levels LEVEL ... [--models MODEL ...]"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from bayesbold.compiler.cache import runnable_levels


def ship(folder, models, level):
    target = {"NUMBA_CACHE_DIR": str(folder / level), "NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}
    rehearsal = [sys.executable, Path(__file__).with_name("rehearse.py"), *models]
    subprocess.run(rehearsal, env=os.environ | target, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--levels", nargs="*", required=True)
    parser.add_argument("--models", nargs="*", default=[], help="default: all")
    arguments = parser.parse_args()
    levels = [level for level in arguments.levels if level in runnable_levels()]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(partial(ship, arguments.folder, arguments.models), levels))
