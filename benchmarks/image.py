"""The image's size and the time of a run in it, as root with buildah: python -m benchmarks.image"""

import tempfile
import time
from pathlib import Path

from bayesbold.compiler.cache import LEVELS
from benchmarks.real_data import CONTRASTS, DATA
from benchmarks.timing import print_table
from tests.support.tools import run
from tests.system.test_image import build_image, confined

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        root, config = build_image(Path(scratch), " ".join(LEVELS))
        row = [run("du", "--summarize", "--block-size=1000000", root).stdout.split()[0]]
        for name in ("first", "second"):
            command = [
                *config["Env"],
                "NUMBA_CACHE_DIR=/srv/cache",
                *config["Entrypoint"],
                "/mnt",
                f"/srv/{name}",
                "participant",
            ]
            start = time.perf_counter()
            confined(
                root,
                DATA / "forrest_localizer",
                Path(scratch, "out"),
                *command,
                "--contrast",
                f"main={CONTRASTS['forrest_localizer']}",
            )
            row.append(f"{time.perf_counter() - start:.1f}")
    print_table(["Unpacked size, MB", "First run on forrest_localizer, s", "Its second run, s"], [row])
