"""The group level's false alarms on cohorts with no effect: python -m benchmarks.null_cohorts"""

import io
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from bayesbold.config.schema import Config
from bayesbold.design.cohort import Cohort
from bayesbold.inference.calibration import calibrate
from bayesbold.inference.group import group_model
from bayesbold.preprocess.smoothness import null_fields
from bayesbold.sampler import Lattice, Sampler
from benchmarks.timing import print_table
from tests.support.fields import ellipsoid

COHORTS = 200


def false_alarms(subjects, between_sd, seed):
    """For the mean and for a covariate's slope. Noise is rough, differences between subjects are smooth."""
    lattice, rng = Lattice(ellipsoid((16, 16, 12))), np.random.default_rng([subjects, seed])
    covariate, errors = rng.normal(size=subjects), 0.2 * np.exp(rng.normal(0, 0.4, subjects))
    cohort = Cohort(lattice, np.column_stack([np.ones(subjects), covariate - covariate.mean()]), io.BytesIO())
    noise, between = (null_fields(lattice, np.full(3, each), subjects, rng).T for each in (0.3, 0.8))
    for error, effect in zip(errors, errors[:, None] * noise + between_sd * between, strict=True):
        cohort.add(effect, np.full(lattice.size, error**2))
    alarms, chosen = [], group_model(Config())
    for column in (0, 1):
        estimate, _ = cohort.estimate(column)
        fit = chosen.model.fit(estimate, chosen.options, Sampler(chains=2, seed=seed, draws=400))
        calibration = calibrate(
            fit.smoother, cohort.nulls(column, np.sqrt(estimate.variance), 199, seed), fit.posterior.variance
        )
        alarms.append(calibration.p_values(np.abs(fit.posterior.z)).min() <= 0.05)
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
