"""Known patches in real noise, after the run has been interpolated to 2 mm."""

from dataclasses import replace
from itertools import product

import numpy as np

from bayesbold.contrast.data import Row
from benchmarks import made_up, resampling
from benchmarks.made_up import DATASETS, KINDS, SCENES
from benchmarks.resampling import KERNELS
from benchmarks.scoreboard.common import dice, false_share, fit, labels_of, peers, run_all, score, where
from benchmarks.scoreboard.reliability import BINS, reliability_cells, tally_of
from benchmarks.timing import print_table

ACQUIRED_MM = (3.0, 3.75)
SLAB = 10
COARSE_DATASETS = DATASETS[:3]
"""rest_raw was acquired at 2.4 mm."""


def resampled_scene(dataset, acquired_mm, kernel, with_patches=True):
    """The patches are added before the interpolation. A fine voxel is active if the acquired one around it is."""
    cell = list(product(ACQUIRED_MM, KERNELS)).index((acquired_mm, kernel))
    rng = np.random.default_rng([7, DATASETS.index(dataset), cell, with_patches])
    task = made_up.slab(made_up.preprocessed(dataset), SLAB)
    task = made_up.with_made_up_condition(task, KINDS[(cell + DATASETS.index(dataset)) % 2], [0], rng)
    effect = np.zeros(task.preprocessed.anatomy.lattice.size)
    if with_patches:
        task, truth = made_up.with_patches(task, SCENES["standard"], rng)
        effect = truth.effect
    fine, sources = resampling.resampled(task, acquired_mm, kernel)
    return fine, effect[sources]


def resampled_case(case):
    task, truth = resampled_scene(*case)
    contrast = task.contrast()
    result = fit(task, "sparse", contrast)
    found = {"reliability": tally_of(result, truth)}
    if truth.any():
        undiscounted = replace(
            contrast, rows=[Row(replace(contrast.estimate, redundancy=None), contrast.nulls)]
        )
        labels = {
            "`sparse`": result.decision.labels,
            "`sparse` without the discount": labels_of(task, "sparse", undiscounted),
            **peers(contrast),
        }
        found |= {method: score(own, truth) for method, own in labels.items()}
    else:
        found["alarm"] = bool(result.decision.labels.any())
    return found


def resampled(pool, arguments):
    cases = list(product(COARSE_DATASETS, ACQUIRED_MM, KERNELS, (True, False)))
    results = run_all(pool, resampled_case, cases)
    tallies = where(results.pop("reliability"))
    alarms = where(results.pop("alarm"))
    rows = [
        [
            method,
            *(dice(where(own, None, None, kernel)) for kernel in KERNELS),
            *(dice(where(own, None, size)) for size in ACQUIRED_MM),
            f"{np.mean(where(own), axis=0)[0]:.3f}",
            false_share(where(own)),
        ]
        for method, own in results.items()
    ]
    print_table(["Dice", *KERNELS, *(f"From {size:g} mm" for size in ACQUIRED_MM), "Mean", "False"], rows)
    print_table(
        ["Stated: true", *BINS, "Fictitious designs with a significant voxel"],
        [["`stat-pactive`", *reliability_cells(tallies), f"{sum(alarms)} of {len(alarms)}"]],
    )
