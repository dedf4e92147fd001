"""Builds the whole image, as root with buildah, and runs every model in it: python -m benchmarks.image [LEVEL ...]"""

import sys
import tempfile
from pathlib import Path

from bayesbold.compiler.cache import LEVELS
from bayesbold.plugin import NeedsZMaps
from benchmarks.every_model import DECNEF, two_resolutions
from benchmarks.real_data import CONTRASTS, DATA, subject_models
from benchmarks.timing import print_table
from tests.system.test_image import built_image, confined, megabytes


def run_every_model(root, config, scratch):
    """On real data, with short chains, which need the same kernels as long ones."""
    needs = {name: model.needs(model.options()) for name, model in subject_models().items()}
    two_grids = [name for name, own in needs.items() if getattr(own, "two_resolutions", False)]
    joint = [name for name, own in needs.items() if isinstance(own, NeedsZMaps) and own.most != 1]
    command = [*config["Env"], "NUMBA_CACHE_DIR=/srv/cache", *config["Entrypoint"]]
    for data, dataset, names in (
        (DATA / "fsl_av", "fsl_av", [name for name in needs if name not in joint]),
        (DATA / DECNEF, DECNEF, [name for name in joint if name not in two_grids]),
        (two_resolutions(scratch), DECNEF, two_grids),
    ):
        flags = [
            "--contrast",
            f"main={CONTRASTS[dataset]}",
            "--model",
            *names,
            "--warmup",
            "25",
            "--draws",
            "16",
        ]
        flags += ["--no-report", "--allow-smoothed"]
        confined(root, data, scratch / "out", *command, "/mnt", f"/srv/{names[0]}", "participant", *flags)


def machine_code(folder):
    return {path.name for path in folder.rglob("*.nbc")}


if __name__ == "__main__":
    wanted = " ".join(sys.argv[1:] or LEVELS)
    with (
        tempfile.TemporaryDirectory() as folder,
        built_image(Path(folder), wanted, models="") as (root, config),
    ):
        scratch = Path(folder)
        kernels = Path(root, "opt/bayesbold/kernels")
        run_every_model(root, config, scratch)
        compiled = machine_code(scratch / "out/cache") - machine_code(kernels)
        levels = ", ".join(sorted(path.name for path in kernels.iterdir()))
        row = [levels, megabytes(root), megabytes(kernels), len(compiled)]
    print(*sorted(compiled), sep="\n", file=sys.stderr)
    print_table(
        ["Levels", "Unpacked size, MB", "Of that, machine code", "Loops compiled in running all models"],
        [row],
    )
