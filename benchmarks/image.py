"""Builds the whole image, as root with buildah, and runs every model in it: python -m benchmarks.image [LEVEL ...]"""

import sys
import tempfile
import time
from pathlib import Path

from bayesbold.compiler.cache import LEVELS
from bayesbold.plugin import NeedsZMaps
from bayesbold.plugin.registry import installed
from benchmarks.every_model import DECNEF, two_resolutions
from benchmarks.real_data import CONTRASTS, DATA
from benchmarks.speed import FORREST
from benchmarks.timing import print_table
from tests.support.tools import run
from tests.system.test_image import build_image, confined


def seconds_in_image(image, data, dataset, out, *flags):
    root, config = image
    command = [*config["Env"], "NUMBA_CACHE_DIR=/srv/cache", *config["Entrypoint"]]
    results = f"/srv/{time.monotonic_ns()}"
    start = time.perf_counter()
    confined(
        root,
        data,
        out,
        *command,
        "/mnt",
        results,
        "participant",
        "--contrast",
        f"main={CONTRASTS[dataset]}",
        *flags,
    )
    return time.perf_counter() - start


def run_every_model(image, scratch):
    """With short chains, which need the same kernels as long ones."""
    needs = {
        name: model.needs(model.options()) for name in installed().models for model in [installed().get(name)]
    }
    two_grids = [name for name, own in needs.items() if getattr(own, "two_resolutions", False)]
    joint = [name for name, own in needs.items() if isinstance(own, NeedsZMaps) and own.most != 1]
    for data, dataset, names in (
        (DATA / "fsl_av", "fsl_av", [name for name in needs if name not in joint]),
        (DATA / DECNEF, DECNEF, [name for name in joint if name not in two_grids]),
        (two_resolutions(scratch), DECNEF, two_grids),
    ):
        flags = ["--model", *names, "--warmup", "25", "--draws", "16", "--no-report", "--allow-smoothed"]
        seconds_in_image(image, data, dataset, scratch / "out", *flags)


def machine_code(folder):
    return {path.name for path in folder.rglob("*.nbc")}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        image = build_image(scratch, " ".join(sys.argv[1:] or LEVELS), models="")
        kernels = Path(image[0], "opt/bayesbold/kernels")
        sizes = [
            run("du", "--summarize", "--block-size=1000000", path).stdout.split()[0]
            for path in (image[0], kernels)
        ]
        times = [f"{seconds_in_image(image, DATA / FORREST, FORREST, scratch / 'out'):.1f}" for _ in range(2)]
        run_every_model(image, scratch)
        compiled = machine_code(scratch / "out/cache") - machine_code(kernels)
        print("Levels:", *sorted(path.name for path in kernels.iterdir()))
    header = ["Unpacked size, MB", "Its kernels, MB", f"First run on {FORREST}, s", "Second run, s"]
    print_table([*header, "Kernels compiled while running all models"], [[*sizes, *times, len(compiled)]])
