"""The reliability of the group level's probabilities, in cohorts with and without patches."""

from dataclasses import replace
from itertools import product

import numpy as np

from bayesbold.config.models import leading_model
from bayesbold.config.schema import Config
from bayesbold.config.sections import GroupConfig
from bayesbold.decisions.p_active import discounted_estimate
from bayesbold.domain.diffusion import Diffusion
from bayesbold.domain.smoothness import fwhm_voxels, neighbour_correlations
from bayesbold.evidence.evidence import Evidence
from bayesbold.fitting.model import fit_model, make_sampler
from bayesbold.second_level.design import table_design
from benchmarks.made_up import Scene, patches
from benchmarks.null_cohorts import cohort_contrast, random_signs, with_variances
from benchmarks.scoreboard.common import run_all, where
from benchmarks.scoreboard.reliability import BINS, reliability_cells, tally
from benchmarks.timing import print_table

SHAPE = (36, 44, 24)
COHORTS = {"30 real, smoothed maps with random signs": random_signs, "12 simulated subjects": with_variances}
SMOOTHING_MM = 8.0
"""Patches in smoothed maps are smoothed too. Their true extent stays that from before."""
MEDIAN_T = 4.5


def group_case(case):
    name, has_patches, number = case
    rng = np.random.default_rng([8, list(COHORTS).index(name), has_patches, number])
    lattice, effects, variances, _ = COHORTS[name](SHAPE, rng)
    fwhm = fwhm_voxels(neighbour_correlations(lattice, effects))
    truth = np.zeros(lattice.size)
    if has_patches:
        truth = patches(lattice, Scene(share=0.03), rng)
        (spread,) = Diffusion(lattice, [SMOOTHING_MM * (variances is None)]).scales(truth[:, None])
        t = spread[:, 0] * np.sqrt(len(effects)) / effects.std(axis=0)
        effects = effects + spread[:, 0] * MEDIAN_T / np.median(t[truth != 0])
    design = table_design(name, {"mean": np.ones(len(effects))}, {"mean": {"mean": 1.0}}, GroupConfig())
    config = Config(sampler={"random_seed": number}, execution={"nprocs": 1})
    contrast = replace(cohort_contrast(lattice, effects, variances, design, config), fwhm_voxels=fwhm)
    fit = fit_model(
        leading_model(), discounted_estimate(contrast), [contrast], make_sampler(config.inference)
    )
    positive, negative = Evidence(contrast, config.inference).calibrate(fit.sign_probabilities).of_voxels
    p_active = np.maximum(positive, negative)
    return {"tally": tally(p_active, (truth > 0) & (positive > negative)), "sure": p_active.max() > 0.95}


def group_calibration(pool, arguments):
    results = run_all(pool, group_case, list(product(COHORTS, (True, False), range(20))))
    rows = []
    for name in COHORTS:
        is_sure = where(results["sure"], name, False)
        rows.append(
            [name, *reliability_cells(where(results["tally"], name)), f"{sum(is_sure)} of {len(is_sure)}"]
        )
    print_table(["Stated: true", *BINS, "Null cohorts with a voxel over 0.95"], rows)
