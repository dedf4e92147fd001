import io

import numpy as np
import pytest
from scipy import special, stats

from bayesbold.config.models import group_models
from bayesbold.config.schema import Config
from bayesbold.fitting.standard_scale import fit_at_standard_scale
from bayesbold.sampler import Lattice, Sampler
from bayesbold.second_level.cohort import SpooledCohort
from bayesbold.second_level.design import GroupDesign, Term
from benchmarks.null_cohorts import cohort_contrast
from tests.support.fields import lattice_in_pieces
from tests.support.proofs import departure, excess

LATTICE = lattice_in_pieces()
DESIGN = np.column_stack([np.ones(9), np.linspace(-1, 2, 9)])
MEAN, SLOPE = np.eye(2)
VARIANCES = np.random.default_rng(0).uniform(0.2, 1.5, (9, LATTICE.size))


def cohort_of(lattice, design, effects, variances):
    cohort = SpooledCohort(lattice, design, io.BytesIO())
    for effect, variance in zip(effects, variances, strict=True):
        cohort.add(effect, variance)
    return cohort


def twin(effects, variances, design, column):
    """One voxel, straight from the model, on a fine grid of τ."""
    covered = variances > 0
    effects, variances, design = effects[covered], variances[covered], design[covered]
    sds = np.geomspace(1e-4, 1e3, 4000)
    totals = variances + sds[:, None] ** 2
    covariances = np.linalg.inv(np.einsum("si,ns,sj->nij", design, 1 / totals, design))
    means = np.einsum("nij,sj,ns->ni", covariances, design, effects / totals)
    misfit = ((effects - means @ design.T) ** 2 / totals + np.log(totals)).sum(axis=1)
    shares = special.softmax(
        np.log(sds) - np.log1p(sds**2) + (np.linalg.slogdet(covariances)[1] - misfit) / 2
    )
    mean = shares @ means[:, column]
    return mean, shares @ (covariances[:, column, column] + (means[:, column] - mean) ** 2), shares @ sds


@pytest.mark.parametrize(("subjects", "column"), [(6, 0), (9, 1), (100, 0)])
def test_the_estimate_is_its_twins_under_partial_coverage(subjects, column):
    rng, design = np.random.default_rng(1), np.column_stack([np.ones(subjects), np.linspace(-1, 2, subjects)])
    variances = rng.uniform(0.05, 0.5, (subjects, LATTICE.size))
    effects = 1 + rng.normal(size=variances.shape) * np.sqrt(variances + np.linspace(0, 3, LATTICE.size))
    variances[0, :5] = 0
    estimate, between_sd = cohort_of(LATTICE, design, effects, variances).estimate(np.eye(2)[column], None)
    mean, variance, sd = np.transpose(
        [twin(*each, design, column) for each in zip(effects.T, variances.T, strict=True)]
    )
    assert np.abs((estimate.effect - mean) / np.sqrt(variance)).max() < 0.01
    np.testing.assert_allclose([estimate.variance, between_sd], [variance, sd], rtol=0.02)


def test_the_estimate_is_calibrated_on_draws_from_the_model():
    lattice, rng = Lattice(np.ones((20, 20, 20), bool)), np.random.default_rng(2)
    variances, sds = rng.uniform(0.2, 1.5, (9, lattice.size)), np.abs(rng.standard_cauchy(lattice.size))
    estimate, _ = cohort_of(
        lattice, DESIGN, 3 + rng.normal(size=variances.shape) * np.sqrt(variances + sds**2), variances
    ).estimate(MEAN, None)
    errors = (estimate.effect - 3) / np.sqrt(estimate.variance)
    assert departure(np.column_stack([errors, errors**2]), [0, 1]) < 1


def test_the_field_matches_the_dense_closed_form_in_any_units():
    effects = (
        np.random.default_rng(3).normal(size=VARIANCES.shape)
        + np.linspace(0, 2, LATTICE.size) * DESIGN[:, 1:]
    )
    months = DESIGN * [1, 12]
    estimate, _ = cohort_of(LATTICE, months, effects, VARIANCES).estimate(SLOPE, None)
    (chosen,) = group_models(Config(model=["spatial"]))
    posterior = fit_at_standard_scale(chosen, estimate, 12, Sampler(draws=8000)).posterior
    per_year, _ = cohort_of(LATTICE, DESIGN, effects, VARIANCES).estimate(SLOPE, None)
    grid, weighted = np.linspace(-6, 9, 600), per_year.effect / per_year.variance
    covariances = np.linalg.inv(
        np.diag(1 / per_year.variance) + np.exp(grid)[:, None, None] * LATTICE.laplacian().toarray()
    )
    means = covariances @ weighted
    log_density = (
        (1 + LATTICE.rank / 2) * grid
        - 0.01 * np.exp(grid)
        + (np.linalg.slogdet(covariances)[1] + means @ weighted) / 2
    )
    assert excess(posterior.mean - special.softmax(log_density) @ means / 12, posterior.monte_carlo_error) < 1


@pytest.mark.parametrize("equal_variances", [False, True])
def test_with_no_variances_it_is_students_or_welchs_test(equal_variances):
    rng, groups = np.random.default_rng(4), np.repeat([0, 1], [6, 14])
    effects = rng.normal(size=(20, LATTICE.size)) * (3 - 2 * groups[:, None])
    effects[0, :4] = np.nan
    cohort = cohort_of(LATTICE, np.column_stack([np.ones(20), groups]), effects, [None] * 20)
    own = None if equal_variances else groups
    estimate, _ = cohort.estimate(SLOPE, own)
    theirs = stats.ttest_ind(effects[6:], effects[:6], equal_var=equal_variances, nan_policy="omit")
    np.testing.assert_allclose(estimate.effect / np.sqrt(estimate.variance), theirs.statistic, rtol=0.01)
    np.testing.assert_allclose(estimate.degrees_of_freedom, theirs.df, rtol=0.02)


def test_a_term_of_several_rows_gives_the_f_of_an_analysis_of_variance():
    effects = np.random.default_rng(5).normal(size=(18, LATTICE.size))
    sites = np.repeat(np.arange(3), [5, 6, 7])
    term = Term("by site", np.array([[1.0, -1, 0], [0, 1, -1]]))
    design = GroupDesign({str(site): 1.0 * (sites == site) for site in range(3)}, [term])
    contrast = cohort_contrast(LATTICE, effects, None, design, Config())
    np.testing.assert_allclose(
        contrast.f, stats.f_oneway(*(effects[sites == site] for site in range(3)))[0], 1e-3
    )
