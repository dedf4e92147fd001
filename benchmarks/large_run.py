"""A run of 230,000 voxels and 1,200 volumes, beside nilearn: python -m benchmarks.large_run [FOLDER]"""

import gzip
import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.processes import bayesbold, measure
from benchmarks.timing import hardware, print_table

VOLUMES, REPETITION_TIME = 1200, 0.72


def write_dataset(folder):
    """The demo's head at 1.5 mm, with AR(1) noise. It is written one volume at a time."""
    from bayesbold.demo.simulation import alternating_blocks, centred_grid, head, true_effect
    from bayesbold.design.hrf import Hrf
    from bayesbold.space.volume_images import nifti_image
    from bayesbold.space.warp import world_points
    from tests.support.datasets import Study, events_text

    grid, blocks, study = (
        centred_grid((84, 104, 66), 1.51),
        alternating_blocks(VOLUMES * REPETITION_TIME),
        Study(folder),
    )
    study.add(events=events_text(blocks)).path("bold.json").write_text(
        json.dumps({"TaskName": "hands", "RepetitionTime": REPETITION_TIME})
    )
    points, times = world_points(grid), REPETITION_TIME * np.arange(VOLUMES)
    inside = head(points) > 20
    baseline, effect = head(points[inside]), true_effect("left", points[inside]) / 100
    header = nifti_image(np.zeros((*grid.shape, 2), np.int16), grid, times).header
    header.set_data_shape((*grid.shape, VOLUMES))
    rng, noise, volume = np.random.default_rng(0), 0, np.zeros(len(points), np.int16)
    with gzip.open(study.path("bold.nii.gz"), "wb", 1) as file:
        header.write_to(file)
        for response in Hrf("spm").convolve(blocks["left"], times + REPETITION_TIME / 2):
            noise = 0.3 * noise + rng.standard_normal(len(baseline), np.float32)
            volume[inside] = np.abs(baseline * (1 + effect * response) + 25 * noise)
            file.write(volume.reshape(grid.shape).tobytes("F"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if sys.argv[1:] else scratch)
        if not (folder / "raw").exists():
            with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
                pool.submit(write_dataset, folder).result()
        peer, left = Path(__file__).parent / "peers/nilearn_fit.py", ("--contrast", "left=left")
        costs = {
            "nilearn's fit and report": measure(sys.executable, peer, folder / "raw", "left", scratch),
            "the default command": bayesbold(folder / "raw", Path(scratch, "a"), *left),
            "with `--ignore motion`, as nilearn": bayesbold(
                folder / "raw", Path(scratch, "b"), *left, "--ignore", "motion"
            ),
        }
        voxels = json.loads(next(Path(scratch, "a").rglob("*brain_mask.json")).read_text())["FittedVoxels"]
    nilearn = next(iter(costs.values())).seconds
    print(hardware(), end="\n\n")
    print_table(
        [f"{voxels:,} voxels, {VOLUMES:,} volumes", "Seconds", "Times nilearn's", "Peak MB"],
        [
            [name, f"{each.seconds:.0f}", f"{each.seconds / nilearn:.2f}", round(each.megabytes)]
            for name, each in costs.items()
        ],
    )
