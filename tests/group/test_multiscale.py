"""The group's own model: its sampler is proved, and it learns what it says that it learns."""

import numpy as np
import pytest
from scipy import stats

from bayesbold.domain.simulated_noise import null_fields
from bayesbold.plugin import SubjectNoise
from bayesbold.sampler import Diffusion, Lattice, Sampler, new_stream
from bayesbold_cohort.bands import Bands, split_into_bands
from bayesbold_cohort.chain import STATES, MultiscaleChain, mixture_of, state_priors
from bayesbold_cohort.estimate import weighted_estimate
from bayesbold_cohort.model import Multiscale, MultiscaleOptions
from tests.group.multiscale_twin import noise_covariance, signal_covariance, twin_draws
from tests.support.fields import cohort_of, ellipsoid, lattice_in_pieces, sphere
from tests.support.meshes import mesh_in_pieces
from tests.support.proofs import departure, disagreement, record

BRAIN = Lattice(ellipsoid((26, 26, 18)), (3.0, 3.0, 3.0))
AREA = sphere(BRAIN, (9, 13, 9), 4)


def drawn_from_the_model(count, rng):
    """Independent voxels, whose true effect is 0. Its prior is flat, so any value would do."""
    correlation, neighbours = np.array([[1, 0.6], [0.6, 1]]), np.array([5.0, 1.5])
    covariances = np.tile([0.9, 1.1], (count, 1))
    bands = Bands(None, np.full(count, 2.0), None, covariances, correlation, None, neighbours)
    ratios = STATES[rng.choice(len(STATES), count, p=state_priors(bands))]
    noise = rng.multivariate_normal(np.zeros(3), noise_covariance(bands, 0), count)
    roots = np.linalg.cholesky([signal_covariance(each, correlation) for each in ratios])
    signal = (roots @ rng.normal(size=(count, 2, 1)))[..., 0]
    squares = (1 + ratios) * rng.chisquare(neighbours, (count, 2))
    return bands._replace(estimate=noise[:, 0], details=signal + noise[:, 1:], neighbour_squares=squares)


def draws_of(bands, count):
    return record(
        MultiscaleChain(mixture_of(bands), new_stream(1)), lambda chain: chain.effect, count, warmup=0
    )


PLANTED_ERRORS = {
    "none": lambda bands: bands,
    "the estimate's variance too small": lambda bands: bands._replace(variance=0.9 * bands.variance),
    "the neighbours' squares too small": lambda bands: bands._replace(
        neighbour_squares=bands.neighbour_squares / 5
    ),
}


@pytest.mark.parametrize("error", PLANTED_ERRORS)
def test_it_agrees_with_its_twin(error):
    rng = np.random.default_rng(0)
    bands = drawn_from_the_model(8, rng)
    theirs = np.transpose([twin_draws(bands, voxel, 8000, rng) for voxel in range(8)])
    ours = draws_of(PLANTED_ERRORS[error](bands), 8000)
    agrees = disagreement(np.hstack([ours, ours**2]), np.hstack([theirs, theirs**2])) < 1
    assert agrees == (error == "none")


@pytest.mark.parametrize("error", PLANTED_ERRORS)
def test_the_truths_rank_among_the_draws_is_uniform(error):
    bands = drawn_from_the_model(40_000, np.random.default_rng(1))
    ranks = np.sum(draws_of(PLANTED_ERRORS[error](bands), 19) < 0, axis=0)
    is_uniform = departure(ranks[:, None] == np.arange(20), np.full(20, 1 / 20)) < 1
    assert is_uniform == (error == "none")


def noise(subjects, seed, correlation=0.7):
    return null_fields(BRAIN, np.full(3, correlation), subjects, np.random.default_rng(seed)).T


def posterior_of(cohort):
    return Multiscale().fit(cohort, MultiscaleOptions(), Sampler()).posterior


@pytest.mark.parametrize("correlation", [0.0, 0.85])
def test_a_known_effect_is_kept_and_covered_and_found_better_than_by_any_kernel(correlation):
    (truth,) = Diffusion(BRAIN, [6]).scales(2.0 * AREA)
    effects = truth + noise(16, 2, correlation) * np.geomspace(0.5, 2, 16)[:, None]
    posterior = posterior_of(cohort_of(BRAIN, effects))
    assert posterior.converged
    assert posterior.mean[AREA].mean() == pytest.approx(truth[AREA].mean(), rel=0.1)
    assert np.mean((posterior.mean - truth) ** 2 < 1.96**2 * posterior.variance) > 0.92
    kernels = Diffusion(BRAIN, [0, 4, 6, 8, 12]).scales(effects.mean(axis=0))
    assert np.linalg.norm(posterior.mean - truth) < min(np.linalg.norm(each - truth) for each in kernels)


def test_each_subjects_noise_is_learned_beside_a_design_and_missing_data():
    sds, ages = np.geomspace(0.6, 3, 13), np.linspace(-1, 1, 13)
    effects = 5 + 3 * ages[:, None] + sds[:, None] * noise(13, 3, 0)
    effects[0, BRAIN.coordinates[:, 2] > 10] = np.nan
    cohort = cohort_of(BRAIN, effects, ages)
    scales = SubjectNoise(cohort, cohort.design).scales
    np.testing.assert_allclose(scales, np.maximum((sds / np.median(sds)) ** 2, 0.25), rtol=0.2)


@pytest.mark.parametrize("fault", ["noisy throughout", "an artefact in the area", "other units"])
def test_one_bad_subject_hardly_moves_the_map(fault):
    effects = 1.5 * AREA + noise(15, 4)
    good = posterior_of(cohort_of(BRAIN, effects[1:]))
    effects[0] = {
        "noisy throughout": 30 * noise(1, 5)[0],
        "an artefact in the area": effects[0] - 40 * AREA,
        "other units": 100 * effects[0],
    }[fault]
    bad = posterior_of(cohort_of(BRAIN, effects))
    assert bad.mean[AREA].mean() == pytest.approx(good.mean[AREA].mean(), rel=0.1)
    assert bad.z[AREA].mean() > 0.8 * good.z[AREA].mean()


def test_with_equal_weights_the_estimate_is_welchs():
    groups = np.repeat([0, 1], [20, 10])
    effects = noise(30, 6, 0) * np.where(groups[:, None] & AREA, 2, 1)
    estimate = weighted_estimate(cohort_of(BRAIN, effects, groups, groups), 0)
    theirs = stats.ttest_ind(effects[20:], effects[:20], equal_var=False)
    t = estimate.effect / np.linalg.norm(estimate.noise_maps, axis=0)
    assert np.quantile(np.abs(t - theirs.statistic), 0.99) < 0.1
    assert np.median(estimate.freedom[AREA]) == pytest.approx(np.median(theirs.df[AREA]), rel=0.05)


def test_smoother_noise_counts_for_fewer_neighbours_and_a_sharp_border_keeps_its_detail():
    rough, smooth = (
        split_into_bands(BRAIN, weighted_estimate(cohort_of(BRAIN, 3 * AREA + noise(16, 7, own)), 0.5))
        for own in (0, 0.85)
    )
    assert (rough.neighbours > smooth.neighbours).all()
    kept = mixture_of(rough).kept
    assert kept[AREA & ~sphere(BRAIN, (9, 13, 9), 3)].mean() > 0.7
    assert kept[~sphere(BRAIN, (9, 13, 9), 8)].mean() < 0.15


@pytest.mark.parametrize("domain", [lattice_in_pieces(), mesh_in_pieces()])
def test_a_lone_voxel_keeps_its_own_estimate(domain):
    cohort = cohort_of(domain, np.random.default_rng(8).normal(size=(9, domain.size)))
    posterior = posterior_of(cohort)
    is_lone = domain.graph.degree == 0
    difference = posterior.mean - weighted_estimate(cohort, 0.5).effect
    assert (np.abs(difference) < 4 * posterior.monte_carlo_error)[is_lone].tolist() == [True]


def test_a_small_area_in_fine_unsmoothed_voxels_keeps_its_size():
    fine = Lattice(BRAIN.mask, (1.0, 1.0, 1.0))
    small = sphere(fine, (13, 13, 9), 1.5)
    posterior = posterior_of(cohort_of(fine, 1.5 * small + noise(20, 9, 0)))
    assert posterior.mean[small].mean() == pytest.approx(1.5, rel=0.15)
