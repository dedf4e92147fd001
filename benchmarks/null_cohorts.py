"""The second level's false alarms where there is no effect: python -m benchmarks.null_cohorts"""

import argparse
import functools
import io
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from bayesbold.config.models import group_models
from bayesbold.config.schema import Config
from bayesbold.config.sections import GroupConfig
from bayesbold.dataset.images import read_volume
from bayesbold.decisions.rules.calibrated import tested_z
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations, null_fields
from bayesbold.evidence.evidence import Evidence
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
    return lattice, effects * rng.choice([-1, 1], (30, 1)), None, None


def random_groups(shape, rng):
    return *real_maps(shape), None, rng.permutation(np.repeat([0.0, 1.0], [12, 18]))


def random_covariate(shape, rng):
    return *real_maps(shape), None, rng.normal(size=30)


def unequal_variances(shape, rng):
    """The smaller group has three times the sd, which is where a pooled test fails."""
    lattice, groups = simulated_lattice(shape), np.repeat([1.0, 0.0], [10, 20])
    noise = null_fields(lattice, np.full(3, 0.8), 30, rng).T
    return lattice, 0.5 + 0.3 * (1 + 2 * groups[:, None]) * noise, None, groups


def with_variances(shape, rng):
    """The mean of 12 subjects with unequal, rough noise, and smooth differences between them."""
    lattice, errors = simulated_lattice(shape), 0.2 * np.exp(rng.normal(0, 0.4, (12, 1)))
    noise, between = (null_fields(lattice, np.full(3, each), 12, rng).T for each in (0.3, 0.8))
    return lattice, errors * noise + 0.4 * between, errors**2 * np.ones(lattice.size), None


DESIGNS = {
    "real maps, random signs": random_signs,
    "real maps, random groups of 12 and 18": random_groups,
    "real maps, a random covariate": random_covariate,
    "simulated, unequal variances": unequal_variances,
    "simulated, with variances": with_variances,
}


def cohort_contrast(lattice, effects, variances, design, config):
    """The design's one term, of maps that lie in no anatomy."""
    cohort = SpooledCohort(lattice, design.matrix, io.BytesIO())
    for number, effect in enumerate(effects):
        cohort.add(effect, None if variances is None else variances[number])
    fwhm = fwhm_voxels(neighbour_correlations(lattice, effects[:6]))
    level = SecondLevel(cohort, design, None, np.full(lattice.size, len(effects)), [], "", fwhm)
    (term,) = design.terms
    return group_contrast_data(term.name, level, term, config.null_maps)


def false_alarms(name, seed, shape=(22, 26, 10), null_maps=199, draws=200):
    """Under `calibrated` and under `cluster`."""
    lattice, effects, variances, regressor = DESIGNS[name](
        shape, np.random.default_rng([list(DESIGNS).index(name), seed])
    )
    columns = {"intercept": np.ones(len(effects))} | (
        {} if regressor is None else {"x": regressor - regressor.mean()}
    )
    design = table_design(name, columns, {"tested": {list(columns)[-1]: 1.0}}, GroupConfig())
    sampler = {"chains": 1, "warmup": 50, "draws": draws, "random_seed": seed}
    config = Config(sampler=sampler, decision={"surrogates": null_maps}, execution={"nprocs": 1})
    evidence = Evidence(cohort_contrast(lattice, effects, variances, design, config), config.inference)
    (chosen,) = group_models(config)
    # A group's test fits the model again, to the statistic of its flips, so it needs no fit of the estimate.
    z, null = tested_z(chosen, None, evidence)
    return null.p_values(np.abs(z)).min() <= 0.05, evidence.cluster_test.p_value <= 0.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--analyses", type=int, default=500)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    arguments, rows = parser.parse_args(), []
    with ProcessPoolExecutor(2) as pool:
        for name in arguments.designs:
            alarms = list(
                pool.map(functools.partial(false_alarms, name), range(arguments.analyses), chunksize=10)
            )
            rows.append([name, *(f"{each:.1%}" for each in np.mean(alarms, axis=0))])
    print_table(
        [f"Of {arguments.analyses} null analyses, with a significant voxel", "`calibrated`", "`cluster`"],
        rows,
    )
