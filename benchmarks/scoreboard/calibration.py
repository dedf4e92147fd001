"""The reliability of probabilities, over as many scenes without patches as with them."""

import numpy as np

from benchmarks import made_up
from benchmarks.made_up import DATASETS, KINDS
from benchmarks.scoreboard.common import SHORT_NAMES, fit, run_all, where
from benchmarks.scoreboard.patches import patch_scene
from benchmarks.scoreboard.reliability import BINS, draw, reliability_cells, tally_of
from benchmarks.timing import print_table

FIRST_SCENE = 100
"""The scenes' numbers start here, so that none is a scene on which the defaults were chosen."""
COUNTS = {"standard": 6, "weak": 2, "two-signed": 2, "null": 10}
OWN, CALIBRATED = "sparse's own", "stat-pactive"


def calibration_case(case):
    dataset, kind, scene, number = case
    if scene == "null":
        rng = np.random.default_rng([6, DATASETS.index(dataset), number])
        task = made_up.with_made_up_condition(made_up.preprocessed(dataset), kind, [0], rng)
        truth = np.zeros(task.preprocessed.anatomy.lattice.size)
    else:
        task, known = patch_scene(dataset, scene, number)
        truth = known.effect
    result = fit(task, "sparse", task.contrast())
    return {OWN: tally_of(result, truth, None), CALIBRATED: tally_of(result, truth)}


def calibration(pool, arguments):
    cases = [
        (dataset, KINDS[number % 2], scene, FIRST_SCENE + number)
        for dataset in DATASETS
        for scene, count in COUNTS.items()
        for number in range(count)
    ]
    results = run_all(pool, calibration_case, cases)
    draw({label: where(results[label]) for label in (OWN, CALIBRATED)})
    selections = {
        "all": (),
        **{name: (dataset,) for name, dataset in zip(SHORT_NAMES, DATASETS, strict=True)},
        **{kind: (None, kind) for kind in KINDS},
    }
    rows = [[OWN, "all", *reliability_cells(where(results[OWN]))]]
    for name, selection in selections.items():
        rows.append([CALIBRATED, name, *reliability_cells(where(results[CALIBRATED], *selection))])
    print_table(["Stated: true", "Scenes", *BINS], rows)
