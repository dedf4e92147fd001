"""Known patches that lie a few millimetres apart between subjects, in real noise."""

from itertools import product

import numpy as np

from benchmarks.scoreboard.common import run_all, share, where
from benchmarks.scoreboard.group_cohorts import NOISES, noise_of, with_patches
from benchmarks.scoreboard.group_methods import OURS, ours, peers
from benchmarks.scoreboard.reliability import BINS, reliability_cells, tally
from benchmarks.timing import print_table

SUBJECTS = 20


def patches_case(case):
    name, number = case
    rng = np.random.default_rng([10, list(NOISES).index(name), number])
    maps, truth = with_patches(name, SUBJECTS, rng)
    is_core = np.any([core for cores in truth.cores.values() for core in cores], axis=0)
    is_judged = is_core | truth.is_quiet
    posterior = ours(maps, number)

    found = {}
    for method, labels in {OURS: posterior.labels, **peers(maps, number)}.items():
        hits = int(np.sum(is_core & (labels > 0)))
        found["dice", method] = (2 * hits / int(np.count_nonzero(labels[is_judged]) + is_core.sum()), 1)
        found["false", method] = (
            int(np.count_nonzero(labels[truth.is_quiet])),
            int(np.count_nonzero(labels)),
        )
        small = [(labels[core] > 0).any() for core in truth.cores["small"]]
        found["small", method] = (int(sum(small)), len(small))
    is_true = is_core & (posterior.effect > 0)
    found["tally", OURS] = tally(posterior.p_active[is_judged], is_true[is_judged])
    found["sure", OURS] = bool(ours(noise_of(name, SUBJECTS, rng), number).p_active.max() > 0.95)
    return found


def group_patches(pool, arguments):
    results = run_all(pool, patches_case, list(product(NOISES, range(arguments.cohorts))))
    rows = [
        [
            method,
            *(share(where(results["dice", method], name)) for name in (*NOISES, None)),
            *(share(where(results[figure, method])) for figure in ("false", "small")),
        ]
        for kind, method in results
        if kind == "dice"
    ]
    print_table(["Dice", *NOISES, "Mean", "Marks with no effect", "Small areas found"], rows)
    rows = []
    for name in (*NOISES, None):
        is_sure = where(results["sure", OURS], name)
        cells = reliability_cells(where(results["tally", OURS], name))
        rows.append([name or "All", *cells, f"{sum(is_sure)} of {len(is_sure)}"])
    print_table(["Stated: true", *BINS, "Null cohorts with a voxel over 0.95"], rows)
