import numpy as np
import pytest

from bayesbold.plugin import DataError, NeedsEstimate, NeedsSeries, RunSeries, Series
from bayesbold.sampler import Lattice, Sampler
from bayesbold_adaptive.models import Adaptive, Laplace
from bayesbold_adaptive.options import AdaptiveOptions
from bayesbold_adaptive.varying import regress_on_basis, time_basis
from tests.support.fields import ellipsoid, lattice_in_pieces, sphere
from tests.support.proofs import excess

FRAMES = 60
TIME = np.linspace(0, 1, FRAMES)
STIMULUS = np.sin(5 * np.pi * TIME) ** 2


def simulate_series(lattice, curves, rng, correlation=0.5, frames=FRAMES):
    """A run whose effect is `curves`, (time, voxels), in AR(1) noise."""
    noise = rng.normal(size=(FRAMES, lattice.size))
    for t in range(1, FRAMES):
        noise[t] += correlation * noise[t - 1]
    run = RunSeries(
        signal=(STIMULUS[:, None] * curves + noise + 3 * TIME[:, None]).astype(np.float32)[:frames],
        autoregression=np.full((1, lattice.size), correlation),
        designs=np.column_stack([STIMULUS, TIME, np.ones(FRAMES)])[None, :frames],
        design_of_voxel=np.zeros(lattice.size, int),
        columns=("task", "drift", "constant"),
        column_kinds=("condition", "drift", "constant"),
        contrasts=np.array([[1.0, 0, 0]]),
        frame_times=2.0 * np.arange(frames),
    )
    return Series(lattice, (run,), ("task",))


def assert_matches(fit, basis, mean, covariance, kurtosis=3.0):
    """`mean` is (coefficients, voxels), and `covariance` (voxels, coefficients, coefficients)."""
    curve, sd = (each.values for each in fit.maps)
    variance = np.einsum("tk,vkm,tm->tv", basis, covariance, basis)
    assert excess(fit.posterior.mean - mean[0], fit.posterior.monte_carlo_error) < 1
    assert excess(curve - basis @ mean, np.sqrt(variance / fit.posterior.ess.min())) < 1
    assert excess(sd**2 / variance - 1, np.sqrt((kurtosis - 1) / fit.posterior.ess.min())) < 1


def test_the_gauss_prior_matches_the_dense_closed_form():
    """Sharp hyperpriors pin σ² at 2 and each τ² at 3. A short run makes the coefficients correlate."""
    lattice, rng = lattice_in_pieces(), np.random.default_rng(0)
    data = simulate_series(lattice, rng.normal(size=lattice.size) + TIME[:, None], rng, frames=22)
    pinned = {"noise_shape": 1e6, "noise_rate": 2e6, "precision_shape": 3e6, "precision_rate": 1e6}
    basis, classical = regress_on_basis(data.runs[0], 2)
    own = np.einsum("kmv,vw->kvmw", classical.information / 2, np.eye(lattice.size)).reshape(45, 45)
    covariance = np.linalg.inv(own + np.kron(np.eye(3), 3 * lattice.laplacian().toarray()))
    mean = (covariance @ own @ classical.estimate.ravel()).reshape(3, -1)

    fit = Adaptive().fit(
        data, AdaptiveOptions(time_terms=2, fixed_weights=True, **pinned), Sampler(draws=2000)
    )

    assert_matches(fit, basis, mean, np.einsum("kvmv->vkm", covariance.reshape(3, 15, 3, 15)))


def test_lone_voxels_follow_the_multivariate_t():
    lattice, rng = Lattice(np.indices((3, 3, 1)).sum(axis=0) % 2 == 0), np.random.default_rng(1)
    data = simulate_series(lattice, 1.0, rng, frames=18)
    basis, classical = regress_on_basis(data.runs[0], 2)
    dof = classical.degrees_of_freedom
    covariance = (
        np.linalg.inv(classical.information.T) * classical.residual_squares[:, None, None] / (dof - 2)
    )

    fit = Laplace().fit(data, Laplace.options(time_terms=2), Sampler(draws=2000))

    assert_matches(fit, basis, classical.estimate, covariance, kurtosis=3 + 6 / (dof - 4))


@pytest.mark.parametrize("model", [Adaptive(), Laplace()], ids=lambda model: model.name)
def test_recovers_a_fading_response(model):
    lattice = Lattice(ellipsoid((12, 12, 8)))
    truth = np.outer(5 - 4 * TIME, sphere(lattice, (6, 6, 4), 3))
    data, options = simulate_series(lattice, truth, np.random.default_rng(2)), model.options(time_terms=2)
    basis, classical = regress_on_basis(data.runs[0], 2)

    fit = model.fit(data, options, Sampler())

    assert model.needs(options) == NeedsSeries()
    assert model.needs(model.options()) == NeedsEstimate()
    assert fit.posterior.converged
    curve, sd = fit.maps[-2:]
    assert (curve.stat, sd.stat) == ("effectseries", "sdseries")
    np.testing.assert_array_equal(curve.frame_times, data.runs[0].frame_times)
    assert np.std(curve.values - truth) < 0.65 * np.std(basis @ classical.estimate - truth)
    assert np.mean(abs(curve.values - truth) < 1.96 * sd.values) > 0.9
    np.testing.assert_allclose(np.average(curve.values, 0, STIMULUS**2), fit.posterior.mean, atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_chains_that_stop_below_their_cap_have_converged(seed):
    lattice = Lattice(ellipsoid((12, 12, 8)))
    truth = np.outer(5 - 4 * TIME, sphere(lattice, (6, 6, 4), 3))
    data = simulate_series(lattice, truth, np.random.default_rng(2))
    posterior = Laplace().fit(data, Laplace.options(time_terms=2), Sampler(seed=seed)).posterior
    assert posterior.draws < 4096
    assert posterior.converged


def test_too_brief_a_stimulus_is_refused():
    with pytest.raises(DataError, match="too little of the run"):
        time_basis((TIME < 0.05) / 3, 4)
