"""Real cohorts: some subjects are analysed, and the others judge the map."""

from dataclasses import replace
from itertools import product

import numpy as np

from bayesbold.demo.smoothing import blur
from benchmarks.scoreboard.common import run_all, share, where
from benchmarks.scoreboard.group_cohorts import REAL, real_cohort
from benchmarks.scoreboard.group_methods import OURS, ours, peers, t_map
from benchmarks.timing import print_table

SUBJECTS = 15
RESPONDING_T = 3.0
STRONG_T = 4.0
KERNELS_MM = (0, 4, 6, 8, 12, 16)


def left_out_case(case):
    name, number = case
    whole = real_cohort(name)
    order = np.random.default_rng([9, list(REAL).index(name), number]).permutation(len(whole.effects))
    maps = replace(whole, effects=whole.effects[order[:SUBJECTS]])
    others = whole.effects[order[SUBJECTS:]]
    their_mean = others.mean(axis=0)
    their_t = t_map(others)
    responds = np.abs(their_t) > RESPONDING_T
    posterior = ours(maps, number)

    found = {}
    for method, labels in {OURS: posterior.labels, **peers(maps, number)}.items():
        found["found", method] = (int(np.sum(responds & (labels * their_t > 0))), int(responds.sum()))
        found["contradicted", method] = (int(np.sum(labels * their_t < 0)), int(np.count_nonzero(labels)))

    # Choosing the strong voxels inflates the choosers' mean there, so other subjects judge the intervals.
    choosers, judges = np.array_split(others, 2)
    chosen_t = t_map(choosers)
    is_strong = np.abs(chosen_t) > STRONG_T
    own_mean = maps.effects.mean(axis=0)
    signs = np.sign(chosen_t) * is_strong
    found["Effect kept"] = (float(signs @ posterior.effect), float(signs @ own_mean))
    margins = 1.96 * np.sqrt(posterior.variance + judges.var(axis=0, ddof=1) / len(judges))
    is_covered = np.abs(posterior.effect - judges.mean(axis=0)) <= margins
    found["Intervals that cover"] = (int(is_covered[is_strong].sum()), int(is_strong.sum()))
    smoothed = (blur(maps.lattice, np.float32(own_mean[:, None]), fwhm)[:, 0] for fwhm in KERNELS_MM)
    best_error = min(np.linalg.norm(effect - their_mean) for effect in smoothed)
    found["Error over the best kernel's"] = (
        float(np.linalg.norm(posterior.effect - their_mean) / best_error),
        1,
    )
    found["Sign contradicted"] = found["contradicted", OURS]
    is_unlikely = posterior.p_active < 0.1
    found["Responding, of those under 0.1"] = (int(responds[is_unlikely].sum()), int(is_unlikely.sum()))
    return found


def group_left_out(pool, arguments):
    results = run_all(pool, left_out_case, list(product(REAL, range(arguments.draws))))
    methods = [key[1] for key in results if key[0] == "found"]
    rows = [
        [
            method,
            *(share(where(results["found", method], name)) for name in (*REAL, None)),
            share(where(results["contradicted", method])),
        ]
        for method in methods
    ]
    print_table(["Share of the responding voxels that is found", *REAL, "All", "Sign contradicted"], rows)
    figures = [key for key in results if isinstance(key, str)]
    print_table(
        [OURS, *REAL, "All"],
        [[key, *(share(where(results[key], name)) for name in (*REAL, None))] for key in figures],
    )
