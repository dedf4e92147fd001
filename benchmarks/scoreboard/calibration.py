"""The reliability of probabilities, over as many scenes without patches as with them."""

import numpy as np

from bayesbold.space.output import MIDLINE_GAP_MM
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


def laterality_errors(result, effect):
    """Whether the interval holds the true index, and its width. Empty where there is none."""
    output = result.output
    table = next((table.columns for table in result.tables if table.name == "laterality"), {})
    low, high = (table.get(name, [np.nan])[0] for name in ("laterality_low", "laterality_high"))
    if np.isnan(low):
        return []
    rightwards_mm = output.rightwards_mm(output.laterality_mask & (output.volume(effect) > 0))
    left, right = np.sum(rightwards_mm < -MIDLINE_GAP_MM), np.sum(rightwards_mm > MIDLINE_GAP_MM)
    return [(low <= (left - right) / (left + right) <= high, high - low)]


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
    laterality = laterality_errors(result, truth) if truth.any() else []
    return {OWN: tally_of(result, truth, None), CALIBRATED: tally_of(result, truth), "laterality": laterality}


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
    is_covered, widths = np.array([pair for pairs in where(results["laterality"]) for pair in pairs]).T
    print_table(
        ["", "Covered", "Median width"],
        [
            [
                "The laterality's interval",
                f"{is_covered.sum():.0f} of {len(widths)}",
                f"{np.median(widths):.2f}",
            ]
        ],
    )
