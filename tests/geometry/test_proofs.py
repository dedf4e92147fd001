"""The sampler draws from the model that it claims to."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayesbold.sampler import Lattice, new_stream
from bayesbold_geometry.bells import ANGLES, AXES, HEIGHT, RESIDUAL, SEPARATION, SIGN, SIZE, SURFACES
from bayesbold_geometry.chain import BellChain
from bayesbold_geometry.misfit import make_misfit, update_misfit
from bayesbold_geometry.model import set_up
from bayesbold_geometry.noise import noise_taps
from bayesbold_geometry.options import PointProcessOptions
from tests.geometry.patterns import box, observe, round_bell
from tests.geometry.twin import Twin
from tests.spatiotemporal.runs import empty_run
from tests.spatiotemporal.runs import observe as observe_run
from tests.support.proofs import departure, disagreement, record

SHAPES = {"2-D": (7, 6, 1), "3-D": (5, 4, 3)}
SMALL = {"expected_centres": 2.5, "height": 1.5, "max_height": 4, "width": 7, "max_width": 11}


def small_problem(shape, seed=0, sd=1.0, **settings):
    """Uneven voxels, holes in the mask, an uneven intensity, uneven variances and correlated noise."""
    rng, options = np.random.default_rng(seed), PointProcessOptions(**{**SMALL, **settings})
    mask = rng.random(shape) < 0.9
    mask[0, 0, 0] = mask[-1, -1, -1] = True
    lattice = Lattice(mask, (2.5, 3.0, 3.5))
    data = observe(lattice, round_bell(lattice, (2, 2, 0), 2, 7), rng, sd, smoothness=0.5)
    variance = data.unscaled_variance * rng.uniform(0.6, 1.6, lattice.size)
    data = replace(data, unscaled_variance=variance, prior_map=(1 + lattice.coordinates[:, 0]) / 8)
    return set_up(data, options), options


def summary(bells):
    """Sums over the bells, which do not depend on their labels."""
    bells = np.array([bell[: ANGLES + 2] for bell in bells]).reshape(-1, ANGLES + 2)
    marks = [bells[:, 1], bells[:, 2], bells[:, SIGN], bells[:, HEIGHT], np.log(bells[:, SIZE])]
    marks += [np.log(bells[:, AXES] / bells[:, AXES + 1]) ** 2, bells[:, ANGLES] ** 2]
    return [len(bells), len(bells) ** 2, *np.sum(marks, axis=1)]


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_without_likelihood_the_count_is_poisson_and_the_marks_follow_their_priors(shape):
    problem, options = small_problem(shape)
    chain, prior, dimensions = BellChain(problem, new_stream(1, 0)), problem.prior, problem.grid.dimensions
    chain.weight, chain.canvas.layers[SEPARATION] = 0.0, 0
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    quantiles = [
        *(
            stats.invgamma.ppf(levels * stats.invgamma.cdf(most / scale, 2), 2) * scale
            for scale, most in ((prior.height, prior.max_height), (prior.size, prior.max_size))
        ),
        stats.beta.ppf(levels, options.roundness, options.roundness * (dimensions - 1)),
        *[(levels - 0.5) * np.pi / 2] * (dimensions - 1),
    ]
    edges = np.arange(shape[0] - 1) + 0.25
    columns = problem.grid.points[:, 2]
    left = np.clip(edges[:, None] - columns + 0.5, 0, 1) @ (1 + columns) / (1 + columns).sum()

    def statistics(chain):
        bells = chain.bells
        ratio = bells[:, AXES] / bells[:, AXES : AXES + dimensions].sum(axis=1)
        marks = [bells[:, HEIGHT], bells[:, SIZE], ratio, *bells[:, ANGLES : ANGLES + dimensions - 1].T]
        below = (np.array(marks)[:, None] < np.array(quantiles)[..., None]).sum(axis=2).ravel()
        places = (bells[:, 2] < edges[:, None]).sum(axis=1)
        return np.concatenate([np.arange(7) == len(bells), below, places, [(bells[:, SIGN] > 0).sum()]])

    shares = np.concatenate([np.tile(levels, len(quantiles)), left, [0.5]])
    expected = np.append(stats.poisson.pmf(np.arange(7), 2.5), 2.5 * shares)
    assert departure(record(chain, statistics, 12000), expected) < 1


@given(st.tuples(st.integers(1, 9), st.integers(1, 9), st.integers(1, 6)), st.integers(0, 1000))
def test_the_running_residual_equals_one_from_scratch(shape, seed):
    problem, options = small_problem((shape[0] + 1, shape[1] + 1, shape[2]), seed, expected_centres=6)
    chain, twin = BellChain(problem, new_stream(seed, 0)), Twin(problem, options, None)
    for _ in range(30):
        chain.move_bells()
    surfaces, layers = twin.surfaces(chain.bells), chain.canvas.layers[:, problem.grid.cells]
    np.testing.assert_allclose(layers[SURFACES:], surfaces, atol=1e-4)
    residual = twin.root @ (problem.effect - surfaces[0] + surfaces[1])
    np.testing.assert_allclose(layers[RESIDUAL], residual, atol=1e-4)
    chain.repaint()
    assert not chain.surface[~surfaces.any(axis=0)].any()


def joint_draws(problem, twin, draws, jumps, pair_moves, weight=1.0):
    """Geweke's chain: new data given the bells, then a sweep given the data."""
    chain, noise_root = BellChain(problem, new_stream(2, 0)), twin.root.astype(np.float32)
    chain.jumps, chain.pair_moves, chain.weight, stored = jumps, pair_moves, weight, []
    chain.end_warmup()
    for _ in range(draws):
        noise = twin.rng.standard_normal(len(noise_root), np.float32)
        chain.white_data = noise_root @ chain.surface + noise
        chain.repaint()
        chain.sweep()
        residual = chain.canvas.layers[RESIDUAL, problem.grid.cells]
        stored.append([*summary(chain.bells), residual @ residual - noise @ noise])
    return np.array(stored)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_joint_distribution_is_kept_and_a_planted_error_is_caught(shape):
    problem, options = small_problem(shape, repulsion=3)
    twin = Twin(problem, options, np.random.default_rng(3))
    exact = [[*summary(twin.prior_bells()), 0] for _ in range(2400)]
    # Each kind of move in turn outweighs the others: changes, births and deaths, splits and merges.
    for moves in (1, 0), (20, 0), (1, 40):
        assert disagreement(joint_draws(problem, twin, 8000, *moves), exact) < 1
    assert disagreement(joint_draws(problem, twin, 3000, 20, 0, weight=1.3), exact) > 1


def test_the_posterior_agrees_with_the_twin_and_a_planted_error_is_caught():
    problem, options = small_problem(SHAPES["3-D"], sd=1.3, repulsion=3, expected_centres=1.5)
    twin, naive = Twin(problem, options, np.random.default_rng(4)), []
    for _ in range(24000):
        twin.step()
        naive.append(summary(twin.bells))
    wrong = replace(problem, prior=problem.prior._replace(intensity=1.5 * problem.prior.intensity))
    right, planted = (
        record(BellChain(each, new_stream(5, 0)), lambda chain: summary(chain.bells), 4000)
        for each in (problem, wrong)
    )
    assert disagreement(right, naive) < 1 < disagreement(planted, naive)


def misfit_departure(problem, planted):
    """From the dense conditional of the misfit given the bells, as the bells move."""
    noise, identity = problem.noise, np.eye(problem.effect.size)
    root = replace(noise, taps=noise.own_taps).whiten(problem.grid, identity).T
    covariance = np.linalg.inv(root.T @ root + np.diag(1 / noise.misfit_variance))
    gain, whitening = covariance @ root.T @ root, np.linalg.inv(np.linalg.cholesky(covariance))

    def statistics(chain):
        normals = whitening @ (chain.effect - chain.surface - gain @ (problem.effect - chain.surface))
        return [*normals, *(normals**2 - 1), normals[1:] @ normals[:-1], normals @ chain.surface]

    chain = BellChain(replace(problem, misfit=make_misfit(problem.grid, planted or noise)), new_stream(7, 0))
    return departure(record(chain, statistics, 3000), 0)


def test_the_misfit_follows_its_dense_conditional_and_independent_noise_is_caught():
    problem, _ = small_problem(SHAPES["3-D"], local_misfit=2)
    independent = noise_taps(problem.grid, problem.noise.own_taps[0] ** -2, np.eye(4))
    assert (
        misfit_departure(problem, None)
        < 1
        < misfit_departure(problem, replace(problem.noise, own_taps=independent))
    )


def test_the_misfit_keeps_the_joint_distribution():
    """New noise given the misfit, then a sweep given their sum, must leave the misfit with its prior."""
    problem, _ = small_problem(SHAPES["2-D"], local_misfit=2)
    noise, rng, stream, stored = problem.noise, np.random.default_rng(8), new_stream(8, 0), []
    root = replace(noise, taps=noise.own_taps).whiten(problem.grid, np.eye(problem.effect.size)).T
    values = np.zeros(len(root))
    for errors in np.linalg.solve(root, rng.normal(size=(len(root), 8000))).T:
        residual = np.float32(values + errors)
        values = update_misfit(
            stream, problem.misfit, residual, np.float32(values - problem.misfit.share * residual)
        )
        stored.append([*values, *(values**2 - noise.misfit_variance), values[1:] @ values[:-1]])
    assert departure(stored, 0) < 1


def test_the_drifting_response_keeps_the_joint_distribution():
    rng, lattice = np.random.default_rng(6), box(5, 4, 1)
    series = observe_run(lattice, empty_run(lattice, 24, rng, block=4), 0, 0, 2.0, rng)
    options = PointProcessOptions(**SMALL, nonstationary=True, drift=0.3)
    problem = set_up(series, options)
    twin, response, chain = (
        Twin(problem, options, rng),
        problem.response,
        BellChain(problem, new_stream(6, 0)),
    )
    chain.end_warmup()
    stored = []
    for _ in range(12000):
        loadings = np.append(1, response.gains * chain.coordinates)
        data = np.outer(loadings, twin.root @ chain.surface) + rng.normal(size=(loadings.size, lattice.size))
        chain.white_estimate[:], response.residuals[:] = data[0], data[1:]
        chain.white_data, chain.weight = response.regression_image(chain.white_estimate, chain.coordinates)
        chain.repaint()
        chain.sweep()
        stored.append([*summary(chain.bells), *chain.coordinates[:3] ** 2])
    exact = [[*summary(twin.prior_bells()), *rng.normal(size=3) ** 2] for _ in range(2000)]
    assert disagreement(stored, exact) < 1


def test_the_noise_precision_is_that_of_separable_autoregressive_noise():
    rng, lattice = np.random.default_rng(7), box(12, 12, 1)
    offsets = np.abs(lattice.coordinates[:, None] - lattice.coordinates)
    covariance = 0.5 ** offsets[..., 0] * (offsets[..., 1] == 0)
    fields = rng.multivariate_normal(np.zeros(lattice.size), covariance, 4128)
    data = replace(observe(lattice, 0, rng, sd=1.0), residuals=fields[:128].astype(np.float32))
    problem = set_up(replace(data, effect=np.zeros(lattice.size)), PointProcessOptions())
    white = problem.noise.whiten(problem.grid, fields[128:])
    assert np.abs(np.cov(white.T) - np.eye(lattice.size)).max() < 6 * np.sqrt(2 / len(white))
