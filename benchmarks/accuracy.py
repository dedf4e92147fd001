"""Power, prediction of a second run, and coverage: python -m benchmarks.accuracy"""

import argparse

import numpy as np
from scipy import ndimage, special

from bayesbold.config.models import choose_model
from bayesbold.config.schema import Config
from bayesbold.design.combine import z_map
from bayesbold.inference.sets import excursion_set
from bayesbold.inference.threshold import fit_and_threshold
from bayesbold.plugin import NeedsZMaps
from bayesbold.plugin.registry import installed
from bayesbold.sampler import Lattice, Sampler
from benchmarks.real_data import real_task
from benchmarks.timing import print_table
from tests.support.fields import ellipsoid, simulate_estimate


def _marked(task, contrast, name):
    (result,) = fit_and_threshold(choose_model(name, task.config), [contrast], [contrast], task.config)
    return np.count_nonzero(result.found.decision.labels)


def power(task):
    rows, uncorrected = [], real_task("decnef_perception", ignore=["t1w", "motion"])
    cases = [("run 1", task, [0]), ("run 2", task, [1]), ("both", task, [0, 1])]
    for name, source, runs in [*cases, ("run 1, no motion correction", uncorrected, [0])]:
        contrast = source.contrast(runs)
        ours, z = _marked(source, contrast, "spatial"), z_map(contrast.estimate)
        others = np.sum(np.abs(z) > -special.ndtri(0.025 / z.size)), _marked(source, contrast, "voxelwise")
        rows.append([name, ours, *(f"{each} ({ours / each:.1f}×)" for each in others)])
    print_table(
        [
            "Voxels marked in decnef_perception",
            "`spatial`, calibrated",
            "Unsmoothed Bonferroni",
            "Unsmoothed, calibrated",
        ],
        rows,
    )


def _kernel(estimate, fwhm_mm):
    lattice = estimate.lattice
    sds = fwhm_mm / 2.355 / np.array(lattice.voxel_size)
    values, weights = (
        ndimage.gaussian_filter(lattice.to_volume(each), sds)
        for each in (estimate.effect, np.ones(lattice.size))
    )
    return lattice.from_volume(values) / lattice.from_volume(weights)


def _posterior_mean(task, name, run):
    """A mean needs far fewer draws than convergence does."""
    chosen = choose_model(name, task.config)
    data = task.model_data(chosen, [run])
    return chosen.model.fit(
        data, chosen.options, Sampler(chains=2, draws=200, threads=2)
    ).posterior.mean.ravel()


def prediction(task, names):
    first, second = (task.contrast([run]).estimate for run in (0, 1))
    means = {f"Gaussian kernel, {fwhm} mm": _kernel(first, fwhm) for fwhm in (0, 4, 6, 8)}
    means |= {"0 everywhere": 0} | {f"`{name}`": _posterior_mean(task, name, 0) for name in names}
    errors = {name: (mean - second.effect) ** 2 for name, mean in means.items()}
    print_table(
        ["RMS error of prediction", "In percent signal", "In the second run's standard errors"],
        [
            [name, f"{np.sqrt(each.mean()):.3f}", f"{np.sqrt(np.mean(each / second.variance)):.3f}"]
            for name, each in errors.items()
        ],
    )


def coverage(repeats):
    lattice, rng, chosen = (
        Lattice(ellipsoid((16, 16, 12))),
        np.random.default_rng(0),
        choose_model("spatial", Config()),
    )
    values, vectors = np.linalg.eigh(lattice.laplacian().toarray())
    covered, held, sizes = [], [], []
    for seed in range(repeats):
        truth = vectors[:, 1:] @ (rng.normal(size=lattice.rank) / np.sqrt(rng.uniform(0.5, 3) * values[1:]))
        data = simulate_estimate(lattice, truth, rng, standard_error=rng.uniform(0.1, 0.4, lattice.size))
        posterior = chosen.model.fit(data, chosen.options, Sampler(seed=seed, keep_joint=True)).posterior
        covered.append(np.mean(np.abs(posterior.mean - truth) < 1.96 * np.sqrt(posterior.variance)))
        marked = excursion_set(
            posterior.joint, np.arange(lattice.size), np.abs(posterior.z), posterior.mean > 0, 0.95
        )
        held.append((truth * posterior.mean > 0)[marked].all())
        sizes.append(marked.sum())
    error = np.sqrt(0.95 * 0.05 / repeats)
    print_table(
        [
            "Fields drawn from the model",
            "95% intervals that cover",
            "95% excursion sets with no error",
            "Their mean size",
        ],
        [
            [
                repeats,
                f"{np.mean(covered):.1%}",
                f"{np.mean(held):.1%} ± {error:.1%}",
                f"{np.mean(sizes):.0f} of {lattice.size}",
            ]
        ],
    )


def main():
    in_percent = [
        name
        for name, model in installed().models.items()
        if not isinstance(model.needs(model.options()), NeedsZMaps)
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", default=in_percent)
    parser.add_argument("--repeats", type=int, default=400)
    arguments = parser.parse_args()
    task = real_task("decnef_perception", ignore=["t1w"])
    power(task)
    prediction(task, arguments.models)
    coverage(arguments.repeats)


if __name__ == "__main__":
    main()
