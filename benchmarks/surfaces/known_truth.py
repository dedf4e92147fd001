"""Known patches, and fictitious designs, in real noise on a mesh."""

import numpy as np

from bayesbold.demo.smoothing import smoothed_analysis
from bayesbold.refinement.refine import unrefined
from benchmarks import made_up
from benchmarks.made_up import KINDS, SCENES
from benchmarks.scoreboard.common import dice, false_share, fit, run_all, score, where
from benchmarks.scoreboard.reliability import BINS, reliability_cells, tally_of
from benchmarks.surfaces.scenes import DATASETS, MOTOR, ground, patch_scene
from benchmarks.timing import print_table

KERNELS_MM = (0, 4, 6, 8)
SPACINGS = ("2.8 mm", "1.4 mm", "0.7 mm")
"""Of the template's vertices at each level. surface_motor's lie 4.7 mm apart, and count with the first."""
PATCH_SCENES = (8, 2, 1)
NULL_DESIGNS = (36, 5)
"""For each level, and for each dataset."""
NAMES = [name.replace("surface_", "").split("_")[0] for name in DATASETS]


def cases(counts):
    return [
        (level, dataset, number)
        for level, count in enumerate(counts)
        for dataset in DATASETS
        for number in range(count)
        if not (level and dataset == MOTOR)
    ]


def patch_case(case):
    level, dataset, number = case
    rng = np.random.default_rng([11, DATASETS.index(dataset), number])
    kind = KINDS[(number + DATASETS.index(dataset)) % 2]
    task, truth = patch_scene(dataset, level, SCENES["standard"], rng, kind)
    contrast = task.contrast()
    result = fit(task, "sparse", contrast)
    found = {"BayesBOLD": score(result.decision.labels, truth)}
    # On the finest mesh a kernel takes minutes, so only the best of the coarser meshes is tried.
    for fwhm in KERNELS_MM if level < 2 else (6,):
        found[f"{fwhm} mm kernel"] = score(
            smoothed_analysis(unrefined(contrast), fwhm).labels["cluster FWE"], truth
        )
    found["tally", ""] = tally_of(result, truth)
    found["warnings", ""] = [notice.code for notice in result.notices if notice.severity == "warning"]
    return found


def patches(pool, _):
    results = run_all(pool, patch_case, cases(PATCH_SCENES))
    rows = []
    for method, own in results.items():
        if isinstance(method, str):
            by_level = [where(own, level) for level in range(len(SPACINGS))]
            means = [f"{dice(scores)} ({false_share(scores)})" if scores else "" for scores in by_level]
            rows.append([method, *(dice(where(own, 0, dataset)) for dataset in DATASETS), *means])
    print_table(["Dice (false share)", *NAMES, *SPACINGS], rows)
    tallies = results["tally", ""]
    print_table(
        ["Stated: true", *BINS],
        [[spacing, *reliability_cells(where(tallies, level))] for level, spacing in enumerate(SPACINGS)],
    )


def null_case(case):
    level, dataset, number = case
    rng = np.random.default_rng([12, level, DATASETS.index(dataset), number])
    on = ground(dataset, level)
    runs = [number // 2 % len(on.task.plan.runs)]
    task = made_up.with_made_up_condition(on.task, KINDS[number % 2], runs, rng)
    contrast = task.contrast()
    result = fit(task, "sparse", contrast)
    p_active = [own.values.max() for own in result.maps if own.stat == "pactive"]
    found = {
        "`sparse`": result.decision.labels.any(),
        "`stat-pactive` over 0.95": max(p_active, default=0) > 0.95,
        "any warning": any(notice.severity == "warning" for notice in result.notices),
    }
    if not level and number % 4 < 2:
        found["`spatial`"] = fit(task, "spatial", contrast).decision.labels.any()
    return found


def null(pool, _):
    results = run_all(pool, null_case, cases(NULL_DESIGNS))
    rows = [
        [
            method,
            *(sum(where(own, None, dataset)) for dataset in DATASETS),
            f"{sum(own.values())} of {len(own)} ({np.mean(where(own)):.1%})",
        ]
        for method, own in results.items()
    ]
    print_table(["Designs with a significant vertex", *NAMES, "All"], rows)
