"""Section 5.1 of Hartvig (2001) on a pattern of our own: python -m benchmarks.geometry_accuracy"""

import argparse

import numpy as np
from scipy import ndimage

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice, Sampler
from bayesbold_geometry.model import PointProcess
from benchmarks.timing import print_table
from tests.geometry.patterns import PAPER

VOXEL, SIDE = 1.875, 48
LATTICE = Lattice(np.ones((SIDE, SIDE, 1), bool), (VOXEL, VOXEL, 5.0))
# The paper's σ of 2.94% over the root of its regressor's sum of squares, about 16, and its τ of 0.421%.
STANDARD_ERROR, MISFIT = 0.735, 0.421


def pattern():
    """An arc, a plateau, a wedge and two spots, in percent. None of them is a bell."""
    x, y = np.indices((SIDE, SIDE))
    radius = np.hypot(x - 16, y - 16)
    image = 3.0 * ((np.abs(radius - 9) < 1.6) & (x + y < 30))
    image += 2.0 * ((np.abs(x - 35) < 4) & (np.abs(y - 12) < 3))
    image += 4.5 * ((x > 27) & (y > 29) & (x + y < 66))
    image += 4.0 * (np.hypot(x - 10, y - 36) < 2) + 3.0 * (np.hypot(x - 17, y - 39) < 1.5)
    return ndimage.gaussian_filter(image, 0.8)[..., None]


def observed(truth, seed):
    noise = np.hypot(STANDARD_ERROR, MISFIT) * np.random.default_rng(seed).normal(size=truth.size)
    ones = np.ones(truth.size)
    return Estimate(LATTICE, truth + noise, STANDARD_ERROR**2 * ones, ones, ones, noise_is_known=True)


def scores(truth, seed, sampler):
    """For each method: the paper's measure, the error of the estimate, and the integrated activation."""
    data, found = observed(truth, seed), {}
    for name, settings in ("defaults", {}), ("the paper's settings", PAPER):
        posterior = PointProcess().fit(data, PointProcess.options(**settings), sampler).posterior
        bells = posterior.maps["surface"]
        found[f"The bells, with {name}"] = bells.mean, bells.variance.sum()
        if not settings:
            found["The bells and the misfit, with defaults"] = posterior.mean, posterior.variance.sum()
    for fwhm in (2, 3):
        smooth = ndimage.gaussian_filter(LATTICE.to_volume(data.effect), fwhm / 2.3548)
        found[f"Gaussian smoothing, FWHM {fwhm} voxels"] = LATTICE.from_volume(smooth), 0
    # The root of the mean square is an upper bound on the posterior mean of the distance.
    return {
        name: (
            10 * np.sqrt(((mean - truth) ** 2).sum() + spread),
            10 * np.linalg.norm(mean - truth),
            mean.sum() / 100,
        )
        for name, (mean, spread) in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="two data sets and short chains")
    arguments = parser.parse_args()
    truth = LATTICE.from_volume(pattern())
    sampler = Sampler(draws=300 if arguments.quick else 1000, threads=arguments.threads)
    runs = [scores(truth, seed, sampler) for seed in range(2 if arguments.quick else arguments.repeats)]
    rows = []
    for name in runs[0]:
        values = np.array([run[name] for run in runs])
        mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(runs))
        rows.append(
            [name, *(f"{mean[k]:.{places}f} ± {error[k]:.{places}f}" for k, places in enumerate((0, 0, 2)))]
        )
    print(f"{len(runs)} data sets; the true integrated activation is {truth.sum() / 100:.2f}\n")
    print_table(["Method", "The paper's measure", "Error of the mean", "Integrated activation"], rows)


if __name__ == "__main__":
    main()
