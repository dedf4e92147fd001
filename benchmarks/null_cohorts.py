"""The second level's false alarms where there is no effect: python -m benchmarks.null_cohorts"""

import argparse
import functools
import io
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.config.models import group_models
from bayesbold.config.schema import Config
from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.images import read_volume
from bayesbold.decisions.rules.calibrated import tested_z
from bayesbold.domain.simulated_noise import null_fields
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.evidence.cohort_evidence import evidence_of
from bayesbold.notices import collect_notices
from bayesbold.sampler import Lattice
from bayesbold.second_level.cohort import SpooledCohort
from bayesbold.second_level.contrast import group_contrast_data
from bayesbold.second_level.design import table_design
from bayesbold.second_level.gathering import SecondLevel
from benchmarks.real_data import DATA
from benchmarks.timing import print_table
from tests.support.fields import ellipsoid


@functools.cache
def real_maps(shape):
    """The middle of group_wager, in units of its typical spread."""
    volumes = [read_volume(path) for path in sorted((DATA / "group_wager").glob("*.nii.gz"))]
    values = np.array([each.values for each in volumes])
    box = tuple(
        slice((whole - part) // 2, (whole + part) // 2)
        for whole, part in zip(values.shape[1:], shape, strict=True)
    )
    values = values[(slice(None), *box)]
    lattice = Lattice(np.isfinite(values).all(axis=0) & ellipsoid(shape), volumes[0].grid.voxel_size)
    effects = np.array([lattice.from_volume(each) for each in values])
    return lattice, effects / (2 * np.median(effects.std(axis=0)))


@functools.cache
def simulated_lattice(shape):
    return Lattice(ellipsoid(shape), (3.0, 3.0, 3.0))


def random_signs(shape, rng):
    lattice, effects = real_maps(shape)
    return lattice, effects * rng.choice([-1, 1], (30, 1)), None, []


def random_groups(patients, shape, rng):
    return *real_maps(shape), None, [rng.permutation(30) < patients]


def random_covariates(count, shape, rng):
    return *real_maps(shape), None, list(rng.normal(size=(count, 30)))


def unequal_variances(patients, is_local, shape, rng):
    """The smaller group has three times the sd, which is where a pooled test fails: everywhere, or in a third."""
    lattice, groups = simulated_lattice(shape), np.arange(30) < patients
    is_noisier = groups[:, None] & (lattice.coordinates[:, 0] < shape[0] * (0.4 if is_local else 1))
    noise = null_fields(lattice, np.full(3, 0.8), 30, rng).T
    return lattice, 0.5 + 0.3 * (1 + 2 * is_noisier) * noise, None, [groups]


def with_variances(shape, rng):
    """The mean of 12 subjects with unequal, rough noise, and smooth differences between them."""
    lattice, errors = simulated_lattice(shape), 0.2 * np.exp(rng.normal(0, 0.4, (12, 1)))
    noise, between = (null_fields(lattice, np.full(3, each), 12, rng).T for each in (0.3, 0.8))
    return lattice, errors * noise + 0.4 * between, errors**2 * np.ones(lattice.size), []


def skewed(subjects, patients, shape, rng):
    """A χ² with 8 degrees of freedom has a skewness of 1. This one is centred, and smooth."""
    lattice = simulated_lattice(shape)
    fields = null_fields(lattice, np.full(3, 0.84), 8 * subjects, rng).T.reshape(8, subjects, -1)
    return (
        lattice,
        (np.sum(fields**2, axis=0) - 8) / 4,
        None,
        [np.arange(subjects) < patients] * bool(patients),
    )


DESIGNS = {
    "real maps, random signs": random_signs,
    "real maps, groups of 10 and 20": functools.partial(random_groups, 10),
    "real maps, groups of 4 and 26": functools.partial(random_groups, 4),
    "real maps, a single case and 29 controls": functools.partial(random_groups, 1),
    "real maps, a covariate": functools.partial(random_covariates, 1),
    "real maps, one of eight covariates": functools.partial(random_covariates, 8),
    "three times the sd in 10 of 30": functools.partial(unequal_variances, 10, False),
    "three times the sd in 10 of 30, in a third of the brain": functools.partial(unequal_variances, 10, True),
    "three times the sd in 5 of 30": functools.partial(unequal_variances, 5, False),
    "a mean of 12, with variances": with_variances,
    "skewness 1, a mean of 10": functools.partial(skewed, 10, 0),
    "skewness 1, a mean of 20": functools.partial(skewed, 20, 0),
    "skewness 1, groups of 8 and 22": functools.partial(skewed, 30, 8),
    "three times the sd in 5 of 30, in a third of the brain": functools.partial(unequal_variances, 5, True),
}


def cohort_contrast(lattice, effects, variances, design, config):
    """The design's one term, of maps that lie in no anatomy."""
    cohort = SpooledCohort(lattice, design.matrix, io.BytesIO())
    for number, effect in enumerate(effects):
        cohort.add(effect, None if variances is None else variances[number])
    fwhm = fwhm_voxels(neighbour_correlations(lattice, effects[:6]))
    level = SecondLevel(cohort, design, None, np.full(lattice.size, len(effects)), [], "", fwhm)
    (term,) = design.terms
    return group_contrast_data(term.name, level, term, config.group_null_maps)


def null_contrast(name, seed, shape, config):
    """The term of the design's last regressor, or else the mean."""
    rng = np.random.default_rng([list(DESIGNS).index(name), seed])
    lattice, effects, variances, regressors = DESIGNS[name](shape, rng)
    columns = {"intercept": np.ones(len(effects))}
    columns |= {f"x{number}": each - np.mean(each) for number, each in enumerate(regressors)}
    with collect_notices():
        design = table_design(name, columns, {"tested": {list(columns)[-1]: 1.0}}, GroupConfig())
    return cohort_contrast(lattice, effects, variances, design, config)


def is_false_alarm(name, seed, rule="cluster", shape=(22, 26, 10), null_maps=None):
    """Whether the test passes anywhere. No voxel is significant otherwise."""
    sampler = {"chains": 1, "warmup": 50, "draws": 60, "random_seed": seed}
    config = Config(
        sampler=sampler, decision={"rule": rule, "surrogates": null_maps}, execution={"nprocs": 1}
    )
    evidence = evidence_of(null_contrast(name, seed, shape, config), config.inference)
    if rule == "cluster":
        return evidence.cluster_test.p_value <= 0.05
    # This rule fits the model again, to the statistic of the null maps, so it needs no fit of the estimate.
    z, null = tested_z(group_models(config)[0], None, evidence)
    return null.p_values(np.abs(z)).min() <= 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--analyses", type=int, default=500)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    parser.add_argument("--rule", choices=["cluster", "calibrated"], default="cluster")
    parser.add_argument("--null-maps", type=int)
    arguments, rows = parser.parse_args(), []
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in arguments.designs:
            analyse = functools.partial(
                is_false_alarm, name, rule=arguments.rule, null_maps=arguments.null_maps
            )
            rows.append(
                [name, f"{np.mean(list(pool.map(analyse, range(arguments.analyses), chunksize=10))):.1%}"]
            )
    print_table([f"{arguments.analyses} null analyses", "With a significant voxel"], rows)
