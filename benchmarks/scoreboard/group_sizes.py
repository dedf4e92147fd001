"""How many subjects TFCE needs to match our map. The same subjects judge every size."""

from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.scoreboard.common import run_all, share, where
from benchmarks.scoreboard.group_cohorts import REAL, real_cohort
from benchmarks.scoreboard.group_left_out import RESPONDING_T, SUBJECTS
from benchmarks.scoreboard.group_methods import OURS, ours, peers, t_map
from benchmarks.timing import print_table

SIZES = (SUBJECTS, 20, 25, 30, 35)
CONTRASTS = ("pain: heat - warmth", "pain: rejection", "pain: warmth")


def sizes_case(case):
    name, number = case
    whole = real_cohort(name)
    effects = np.random.default_rng([11, list(REAL).index(name), number]).permutation(whole.effects)
    their_t = t_map(effects[SIZES[-1] :])
    responds = np.abs(their_t) > RESPONDING_T
    labels = {f"{OURS}, {SUBJECTS}": ours(replace(whole, effects=effects[:SUBJECTS]), number).labels}
    for size in SIZES:
        labels[f"TFCE, {size}"] = peers(replace(whole, effects=effects[:size]), number, [0])["TFCE"]
    return {
        method: (int(np.sum(responds & (own * their_t > 0))), int(responds.sum()))
        for method, own in labels.items()
    }


def group_sizes(pool, arguments):
    results = run_all(pool, sizes_case, list(product(CONTRASTS, range(arguments.draws // 3))))
    rows = [
        [method, *(share(where(own, name)) for name in (*CONTRASTS, None))] for method, own in results.items()
    ]
    print_table(["Found, by method and subjects", *CONTRASTS, "All"], rows)
