"""The second level's time and memory, beside the package `tfce`: python -m benchmarks.group"""

import shutil
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from bayesbold.config.sections import GROUP_NULL_MAPS
from bayesbold.sampler import Lattice
from benchmarks.processes import BIN, measure
from benchmarks.scoreboard.group_methods import enhanced, t_maps
from benchmarks.timing import print_table

SHAPE = (91, 109, 91)
INSIDE = np.linalg.norm((np.indices(SHAPE).T - (45, 54, 45)) / (36, 45, 34), axis=-1).T < 1
"""230,000 voxels on MNI152's grid of 2 mm."""
COUNTS = (50, 200)


def smooth_field(sd_voxels, rng):
    field = ndimage.gaussian_filter(rng.standard_normal(SHAPE, np.float32), sd_voxels)
    return field / field.std()


def write_cohort(folder, rng):
    """Smoothed maps with variances. Half of the brain passes, so the test takes all of its steps."""
    signal = 0.3 * smooth_field(4, rng)
    paths = {
        kind: [folder / f"sub-{number}_{kind}1.nii" for number in range(COUNTS[-1])]
        for kind in ("cope", "varcope")
    }
    for own in zip(*paths.values(), strict=True):
        for path, values in zip(
            own, (signal + smooth_field(1.3, rng), rng.uniform(0.3, 0.7, SHAPE)), strict=True
        ):
            nib.Nifti1Image(np.float32(values * INSIDE), np.diag([2.0, 2, 2, 1])).to_filename(path)
    return paths.values()


def tfce_seconds(paths, rng):
    """Of the flips and their TFCE alone, with no reading or writing."""
    lattice = Lattice(INSIDE)
    effects = np.array([lattice.from_volume(nib.load(path).get_fdata(dtype=np.float32)) for path in paths])
    signs = rng.choice(np.float32([-1, 1]), (len(paths), GROUP_NULL_MAPS))
    start = time.perf_counter()
    for some in np.array_split(signs, 37, axis=1):
        enhanced(lattice, t_maps(effects, some))
    return time.perf_counter() - start


if __name__ == "__main__":
    rng, rows = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        effects, variances = write_cohort(Path(scratch), rng)
        out = Path(scratch, "out")
        # Ours first, while this process is small: a child's peak memory starts from its parent's.
        for count in COUNTS:
            files = [*effects[:count], "--variances", *variances[:count]]
            cost = measure(BIN / "bayesbold-group", *files, "--out", out, "--nprocs", "1")
            rows.append(
                ["`bayesbold-group`, with its report", count, f"{cost.seconds:.0f}", round(cost.megabytes)]
            )
            shutil.rmtree(out)
        rows.append(["`tfce`", COUNTS[0], f"{tfce_seconds(effects[: COUNTS[0]], rng):.0f}", ""])
    print_table(["On one core", "Subjects", "Seconds", "Peak MB"], rows)
