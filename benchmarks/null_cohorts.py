"""The group level's false alarms on cohorts with no effect: python -m benchmarks.null_cohorts"""

import io
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from bayesbold.config.schema import Config
from bayesbold.design.cohort import Cohort
from bayesbold.design.contrast_data import sign_flip_nulls
from bayesbold.inference.group import group_model
from bayesbold.inference.threshold import calibrated
from bayesbold.preprocess.smoothness import null_fields
from bayesbold.sampler import Lattice, Sampler
from benchmarks.timing import print_table
from tests.support.fields import ellipsoid

COHORTS = 500


def false_alarms(subjects, between_sd, seed, shape=(16, 16, 12)):
    """For the mean and for a covariate's slope. Noise is rough, differences between subjects are smooth."""
    lattice, rng = Lattice(ellipsoid(shape)), np.random.default_rng([subjects, seed])
    covariate, errors = rng.normal(size=subjects), 0.2 * np.exp(rng.normal(0, 0.4, subjects))
    cohort = Cohort(lattice, np.column_stack([np.ones(subjects), covariate - covariate.mean()]), io.BytesIO())
    noise, between = (null_fields(lattice, np.full(3, each), subjects, rng).T for each in (0.3, 0.8))
    for error, effect in zip(errors, errors[:, None] * noise + between_sd * between, strict=True):
        cohort.add(effect, np.full(lattice.size, error**2))
    settings = {"chains": 1, "warmup": 50, "draws": 256, "random_seed": seed}
    config = Config(sampler=settings, decision={"surrogates": 99}, execution={"nprocs": 1})
    alarms, chosen = [], group_model(config)
    for column in (0, 1):
        estimate, _ = cohort.estimate(column)
        fit = chosen.model.fit(estimate, chosen.options, Sampler(chains=1, warmup=0, draws=4))
        nulls = sign_flip_nulls(cohort, column, estimate, config)
        alarms.append(calibrated(chosen, fit, nulls, config)[0].labels.any())
    return alarms


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        cases = [(10, 0.4), (20, 0.0), (20, 0.4)]
        rates = [
            np.mean(list(pool.map(partial(false_alarms, *case), range(COHORTS))), axis=0) for case in cases
        ]
    print_table(
        [
            "Subjects",
            "Between-subject sd, %",
            f"Of {COHORTS} cohorts, with a mark for the mean",
            "For a slope",
        ],
        [[*case, *(f"{each:.1%}" for each in rate)] for case, rate in zip(cases, rates, strict=True)],
    )
