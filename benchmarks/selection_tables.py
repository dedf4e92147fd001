"""Tables 1 and 2 of Lee et al. (2017): python -m benchmarks.selection_tables"""

import argparse
import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from bayesbold.decisions.rules.fdr import fdr_set
from bayesbold.sampler import Sampler
from bayesbold_selection.options import PAPER_SETTINGS, SpikeSlabOptions
from bayesbold_selection.parcels import reduced_basis
from benchmarks.timing import print_table
from tests.selection.simulate import box, fit, map_of, regressor, simulate

FRAMES = 400
SHORT_FRAMES = (25, 50, 100)
SETTINGS = {"paper's settings": PAPER_SETTINGS, "defaults": {}}
TABLE_1 = {
    ("block", True): ["96.36", "94.78", "2.32", "94.05 / 97.70 / 2.85", "7.93", "4.81"],
    ("block", False): ["90.20", "88.22", "5.67", "91.00 / 88.03 / 9.43", "13.23", "5.44"],
    ("event", True): ["95.87", "94.45", "2.76", "96.87 / 96.14 / 4.50", "8.15", "5.22"],
    ("event", False): ["92.24", "88.07", "6.01", "93.01 / 88.00 / 10.01", "12.73", "10.13"],
}
TABLE_2 = {
    ("specific", "specific"): [96.30, 97.45, 3.42],
    ("Ising", "specific"): [95.72, 97.80, 3.35],
    ("auto-logistic", "specific"): [96.10, 96.15, 3.54],
    ("specific", "CAR"): [96.20, 97.50, 3.45],
    ("Ising", "CAR"): [96.02, 96.80, 3.30],
    ("auto-logistic", "CAR"): [95.10, 95.15, 3.65],
}
LARGE, SMALL = box(30, 30, 1), box(20, 20, 1)


@functools.cache
def field_root():
    modes, roughness = reduced_basis(LARGE.adjacency.toarray(), SpikeSlabOptions(**PAPER_SETTINGS))
    return modes.T / np.sqrt(roughness)


def series_of(rng, lattice, active, correlation, design, frames=FRAMES):
    stimulus = np.arange(frames) // 10 % 2 if design == "block" else rng.random(frames) < 0.5
    effect = np.where(active, rng.uniform(1, 5, active.size), rng.uniform(-0.1, 0.1, active.size))
    correlation = correlation.clip(-0.95, 0.95)
    series = simulate(rng, lattice, effect, regressor(stimulus)[:, None], correlation)
    return series, active, effect, correlation


def benchmark_example(rng, design, frames=FRAMES):
    """Section 3.1: κ = 0.5, ω = 2 and λ² = 0.1."""
    logits, means = rng.standard_normal((2, 300)) @ field_root().T / np.sqrt([[0.5], [2]])
    active = rng.random(LARGE.size) < expit(logits)
    return series_of(rng, LARGE, active, rng.normal(means, 0.1**0.5), design, frames)


def markov_pattern(rng, level, coupling):
    """Gibbs sweeps of logit P(active) = level + coupling · (active neighbours − inactive neighbours)."""
    active = rng.random(SMALL.size) < 0.5
    for colour in range(100):
        logits = level + coupling * (SMALL.adjacency @ (2.0 * active - 1))
        is_drawn = SMALL.coordinates.sum(axis=1) % 2 == colour % 2
        active = np.where(is_drawn, rng.random(SMALL.size) < expit(logits), active)
    return active


def other_structures(rng, pattern, noise):
    """Section 3.2, with patterns of our own."""
    x, y, _ = SMALL.coordinates.T
    areas = [
        (abs(x - 4) < 3) & (abs(y - 4) < 3),
        np.hypot(x - 14, y - 6) < 2.5,
        (abs(x - 9) < 4) & (y // 2 == 7),
    ]
    if pattern == "specific":
        active = np.any(areas, axis=0)
    else:
        active = markov_pattern(rng, *{"Ising": (0, 0.7), "auto-logistic": (-0.4, 0.4)}[pattern])
    if noise == "specific":
        correlation = np.select(areas, [-0.5, 0.5, 0.75], rng.uniform(-0.3, 0.3, SMALL.size))
    else:
        precision = 4 * (np.diag(SMALL.graph.degree) - 0.95 * SMALL.adjacency.toarray())
        correlation = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(SMALL.size))
    return series_of(rng, SMALL, active, correlation, "event")


def rates(marked, active):
    return [100 * np.mean(marked == active), 100 * marked[active].mean(), 100 * marked[~active].mean()]


def score(make, settings, seed):
    series, active, effect, correlation = make(np.random.default_rng(seed))
    result = fit(series, Sampler(chains=1, warmup=100, draws=640, seed=seed), **settings)
    probability = result.activation_probability[0]
    return [
        *rates(probability > 0.8722, active),
        *rates(fdr_set(probability, 0.05, floor=0), active),
        100 * np.mean((result.posterior.mean - effect) ** 2),
        1000 * np.mean((map_of(result, "ar1") - correlation) ** 2),
    ]


def summary(values):
    return "{:.1f} ({:.1f}, {:.1f})".format(*np.quantile(values, [0.5, 0.05, 0.95]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="one repeat")
    arguments = parser.parse_args()
    seeds = range(1 if arguments.quick else arguments.repeats)

    def scores(make, settings):
        # A fit limits BLAS to one thread and restores the limit, which must not race between threads.
        with threadpool_limits(1), ThreadPoolExecutor(arguments.threads) as pool:
            return np.transpose(list(pool.map(functools.partial(score, make, settings), seeds)))

    rows = []
    for (design, has_field), printed in TABLE_1.items():
        case = [design, "with" if has_field else "without"]
        rows.append([*case, "printed", *printed])
        for name, settings in SETTINGS.items():
            found = scores(
                functools.partial(benchmark_example, design=design), settings | {"ar_field": has_field}
            )
            medians = np.median(found, axis=1)
            by_fdr = " / ".join(f"{each:.1f}" for each in medians[3:6])
            rows.append(
                [*case, name, *map(summary, found[:3]), by_fdr, *(f"{each:.2f}" for each in medians[6:])]
            )
    print(f"Table 1, {len(seeds)} repeats: medians in percent, with 5th and 95th percentiles\n")
    header = ["Design", "AR field", "Source", "TCR", "TPR", "FPR", "The three under `fdr`"]
    print_table([*header, "MSE(β) × 100", "MSE(ρ) × 1000"], rows)
    rows = []
    for (pattern, noise), name in itertools.product(TABLE_2, ["printed", *SETTINGS]):
        make = functools.partial(other_structures, pattern=pattern, noise=noise)
        found = (
            TABLE_2[pattern, noise] if name == "printed" else map(summary, scores(make, SETTINGS[name])[3:6])
        )
        rows.append([pattern, noise, name, *found])
    print(f"Table 2, {len(seeds)} repeats, under `fdr`\n")
    print_table(["Activation", "ρ", "Source", "TCR", "TPR", "FPR"], rows)
    rows = []
    for frames, has_field in itertools.product(SHORT_FRAMES, (True, False)):
        make = functools.partial(benchmark_example, design="block", frames=frames)
        medians = np.median(scores(make, PAPER_SETTINGS | {"ar_field": has_field}), axis=1)
        figures = [f"{medians[0]:.1f}", f"{medians[6]:.2f}", f"{medians[7]:.1f}"]
        rows.append([frames, "with" if has_field else "without", *figures])
    print(
        f"Table 1's block design in short runs, with the paper's settings: medians of {len(seeds)} repeats\n"
    )
    print_table(["Volumes", "AR field", "TCR", "MSE(β) × 100", "MSE(ρ) × 1000"], rows)


if __name__ == "__main__":
    main()
