"""Edge-preserving priors against `spatial` and Gaussian kernels: python -m benchmarks.adaptive_spheres"""

import argparse
import itertools

import numpy as np
from scipy import ndimage

from bayesbold.sampler import Lattice, Sampler
from bayesbold_adaptive.models import Adaptive, Geman, Laplace
from bayesbold_spatiotemporal.spatial import Spatial
from benchmarks.timing import print_table
from tests.support.fields import simulate_estimate, sphere

STANDARD_ERROR = 0.3
RADII, HEIGHTS = (2, 3, 4, 5), (1.5, 2.0, 3.0)
"""In voxels, and in standard errors. There is one sphere for each pair."""
KERNEL_SDS = np.arange(0.4, 2.01, 0.1)
FALSE_POSITIVE_RATE = 0.001


def spheres():
    lattice = Lattice(np.ones((14 * len(RADII), 14 * len(HEIGHTS), 14), bool))
    pairs = itertools.product(enumerate(RADII), enumerate(HEIGHTS))
    return lattice, sum(
        STANDARD_ERROR * height * sphere(lattice, (14 * x + 7, 14 * y + 7, 7), radius)
        for (x, radius), (y, height) in pairs
    )


def scores(truth, mean, statistic):
    """The RMSE, and the percent of active voxels above the threshold that the inactive ones set."""
    threshold = np.quantile(statistic[truth == 0], 1 - FALSE_POSITIVE_RATE)
    return np.sqrt(np.mean((mean - truth) ** 2)), 100 * np.mean(statistic[truth > 0] > threshold)


def smoothed(data, sd):
    """The kernel's weighted mean within the box, and its z."""
    mean, variance = data.lattice.to_volume(data.effect), data.lattice.to_volume(data.variance)
    for axis, length in enumerate(mean.shape):
        weights = ndimage.gaussian_filter1d(np.eye(length), sd, mode="constant")
        weights /= weights.sum(axis=1, keepdims=True)
        mean = np.moveaxis(np.tensordot(weights, mean, (1, axis)), 0, axis)
        variance = np.moveaxis(np.tensordot(weights**2, variance, (1, axis)), 0, axis)
    return data.lattice.from_volume(mean), data.lattice.from_volume(mean / np.sqrt(variance))


def row(name, results, converged=""):
    (rmse, found), (rmse_sd, found_sd) = np.mean(results, axis=0), np.std(results, axis=0)
    return [name, f"{rmse:.4f} ± {rmse_sd:.4f}", f"{found:.1f} ± {found_sd:.1f}", converged]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="one seed, one thread")
    arguments = parser.parse_args()
    seeds, threads = (1, 1) if arguments.quick else (arguments.seeds, arguments.threads)
    lattice, truth = spheres()
    estimates = [
        simulate_estimate(lattice, truth, np.random.default_rng(seed), standard_error=STANDARD_ERROR)
        for seed in range(seeds)
    ]
    kernels = np.array([[scores(truth, *smoothed(data, sd)) for data in estimates] for sd in KERNEL_SDS])
    rmse, found = kernels.mean(axis=1).T
    rows = [
        row(f"Kernel with the {merit} (sd {KERNEL_SDS[best]:.1f} voxels)", kernels[best])
        for merit, best in (("lowest RMSE", rmse.argmin()), ("most found", found.argmax()))
    ]
    for model in (Spatial(), Laplace(), Geman(), Adaptive()):
        posteriors = [
            model.fit(data, model.options(), Sampler(seed=seed, threads=threads)).posterior
            for seed, data in enumerate(estimates)
        ]
        converged = f"{sum(each.converged for each in posteriors)} of {seeds}"
        rows.append(
            row(f"`{model.name}`", [scores(truth, each.mean, each.z) for each in posteriors], converged)
        )
    print(f"{lattice.size} voxels, {(truth > 0).sum()} active; mean ± sd over {seeds} seeds\n")
    print_table(["Method", "RMSE", f"Found at a rate of {FALSE_POSITIVE_RATE}, %", "Converged"], rows)


if __name__ == "__main__":
    main()
