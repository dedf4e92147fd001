"""Time and memory with more subjects and workers: python -m benchmarks.scaling"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from pathlib import Path

from distributed import LocalCluster

from bayesbold.demo.simulation import centred_grid
from benchmarks.processes import bayesbold
from benchmarks.timing import hardware, print_table
from tests.support.datasets import Study, simulate
from tests.support.fmriprep import add_preprocessed

SMALL = centred_grid((30, 36, 24), 4.5)
LEFT = ("--contrast", "left=left")


def _write_cohort(folder, subjects):
    study = Study(folder)
    for number in range(1, subjects + 1):
        stem = f"sub-{number:02}_task-hands"
        add_preprocessed(study.add(stem), stem, simulate(number, SMALL, noise=1).round(), affine=SMALL.affine)


def _elsewhere(work, *arguments):
    """This process must stay small: a child's peak memory starts from its parent's."""
    with ProcessPoolExecutor(1) as pool:
        pool.submit(work, *arguments).result()


def _cells(cost, first):
    return [
        f"{cost.seconds:.1f} ({cost.seconds / first.seconds:.1f}×)",
        f"{cost.megabytes:.0f} ({cost.megabytes / first.megabytes:.1f}×)",
    ]


def cohort(scratch):
    _elsewhere(_write_cohort, scratch, 20)
    raw, flags, outs = (
        scratch / "raw",
        [*LEFT, "--model", "spatial", "--derivatives", scratch / "fmriprep"],
        (scratch / f"out{n}" for n in count()),
    )
    costs = {}
    for subjects in (5, 10, 20):
        out, chosen = (
            next(outs),
            ["--participant-label", *(f"{number:02}" for number in range(1, subjects + 1))],
        )
        costs[subjects] = bayesbold(raw, out, *flags, *chosen), bayesbold(raw, out, *chosen, level="group")
    rows = [
        [subjects, *_cells(each[0], costs[5][0]), *_cells(each[1], costs[5][1])]
        for subjects, each in costs.items()
    ]
    print_table(
        ["Subjects", "Participant level, seconds", "Peak MB", "Group level, seconds", "Peak MB"], rows
    )
    seconds = []
    for workers in (1, 2):
        with LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster:
            seconds.append(
                bayesbold(raw, next(outs), *flags, "--scheduler", cluster.scheduler_address).seconds
            )
    print_table(
        ["20 subjects through Dask", "One worker, s", "Two workers, s", "Ratio"],
        [["one thread each", *(f"{each:.1f}" for each in seconds), f"{seconds[0] / seconds[1]:.2f}"]],
    )


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        cohort(Path(folder))
