"""False discoveries, and seams at parcel borders: python -m benchmarks.selection_errors"""

import argparse

import numpy as np

from bayesbold.decisions.rules.fdr import fdr_set
from benchmarks.timing import print_table
from tests.selection.simulate import box, fit, simulate, spheres

LATTICE = box(24, 24, 12)
SCENES = {
    "pure noise": lambda rng: np.zeros(LATTICE.size),
    "one active parcel, 1%": lambda rng: 1.0 * (LATTICE.coordinates < 6).all(axis=1),
    "spheres, 0.5%": lambda rng: 0.5 * spheres(rng, LATTICE, 8),
    "spheres, 0.5% to 1.5%": lambda rng: spheres(rng, LATTICE, 8) * rng.uniform(0.5, 1.5, LATTICE.size),
    "spheres, 2%": lambda rng: 2.0 * spheres(rng, LATTICE, 8),
    "scattered voxels, 1%": lambda rng: 1.0 * (rng.random(LATTICE.size) < 0.05),
}


def false_discoveries(name, seed):
    rng = np.random.default_rng(seed)
    effect = SCENES[name](rng)
    probability = fit(simulate(rng, LATTICE, effect)).activation_probability[0]
    marked, active = fdr_set(probability, 0.05), effect != 0
    false = np.count_nonzero(marked & ~active)
    found = marked[active].mean() if active.any() else np.nan
    return false / max(marked.sum(), 1), found, false, probability[~active].mean()


def seams(name, seed):
    """Two fits whose cubes are half a cube apart. A pair of neighbours on one's border is inside the other's."""
    rng = np.random.default_rng(seed)
    effect = SCENES[name](rng)
    atlases = [1 + (LATTICE.coordinates + shift) // 6 @ [1, 10, 100] for shift in (0, 3)]
    maps = [
        fit(
            simulate(np.random.default_rng([seed, 1]), LATTICE, effect, parcels=atlas)
        ).activation_probability[0]
        for atlas in atlases
    ]
    first, second = LATTICE.edges.T
    is_border = (atlases[0][first] != atlases[0][second]) & (effect[first] != 0) & (effect[second] != 0)
    steps = [np.abs(each[first] - each[second])[is_border].mean() for each in maps]
    marks = [fdr_set(each, 0.05) for each in maps]
    dice = 2 * np.sum(marks[0] & marks[1]) / max(np.sum(marks), 1)
    return *steps, np.quantile(np.abs(maps[0] - maps[1]), 0.99), dice


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--quick", action="store_true", help="two repeats")
    arguments = parser.parse_args()
    seeds, rows = range(2 if arguments.quick else arguments.repeats), []
    for name in SCENES:
        results = np.array([false_discoveries(name, seed) for seed in seeds])
        share, found, false, inclusion = results.mean(axis=0)
        error = results[:, 0].std(ddof=1) / len(seeds) ** 0.5
        power = "" if np.isnan(found) else f"{found:.1%}"
        rows.append([name, f"{share:.1%} ± {error:.1%}", power, f"{false:.1f}", f"{inclusion:.3f}"])
    print(f"{LATTICE.size} voxels, {len(seeds)} repeats, `fdr` at 5%\n")
    print_table(["Truth", "False discovery rate", "Found", "False voxels", "Inclusion where inactive"], rows)
    rows = [
        [name, *(f"{each:.3f}" for each in np.mean([seams(name, seed) for seed in seeds[:5]], axis=0))]
        for name in SCENES
        if name.startswith("spheres")
    ]
    header = [
        "Step across a border",
        "Same pairs, no border",
        "Change, 99th percentile",
        "Dice of the decisions",
    ]
    print_table(["Truth", *header], rows)


if __name__ == "__main__":
    main()
