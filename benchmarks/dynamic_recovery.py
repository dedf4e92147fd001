"""Bands and verdicts on known responses: python -m benchmarks.dynamic_recovery"""

import argparse

import numpy as np

from bayesbold.sampler import Lattice, Sampler
from bayesbold_spatiotemporal import Dynamic, Nonseparable, Separable
from benchmarks.timing import print_table
from tests.spatiotemporal.runs import SHAPES, blob, coverage, maps_of, simulate_run
from tests.support.fields import ellipsoid


def measure(model, box, shape, threads):
    lattice = Lattice(ellipsoid(box))
    heights = blob(lattice)
    data, truth = simulate_run(lattice, heights, shape, np.random.default_rng(1))
    fit, is_active = model.fit(data, model.options(), Sampler(threads=threads)), heights > 1.5
    error = np.sqrt(((maps_of(fit)["effectseries"] - truth)[:, is_active] ** 2).mean())
    covered = coverage(fit, data, truth, is_active)
    return [
        f"`{model.name}`",
        f"{is_active.sum()} of {lattice.size}",
        shape,
        f"{covered:.1%}",
        f"{error:.2f}",
        fit.details["ChangingVoxels"],
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="the small mask only")
    parser.add_argument("--sparse", action="store_true", help="only a mask of which 1%% is active; slow")
    arguments = parser.parse_args()
    boxes = [(28, 28, 20)] if arguments.sparse else [(10, 10, 8), (18, 18, 14)]
    rows = [
        measure(model, box, shape, arguments.threads)
        for box in boxes[: 1 if arguments.quick else 2]
        for model in (Dynamic(), Separable(), Nonseparable())
        for shape in SHAPES
    ]
    print_table(["Model", "Active voxels", "Response", "Coverage", "RMSE, %", "Changing voxels"], rows)


if __name__ == "__main__":
    main()
