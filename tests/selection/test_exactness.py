"""The sampler against its twin, and against the joint distribution of parameters and data."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from bayesbold.plugin import Series
from bayesbold.sampler import Lattice, new_stream
from bayesbold_selection.chain import SpikeSlabChain, build_problem
from bayesbold_selection.options import SpikeSlabOptions
from bayesbold_selection.products import run_products
from tests.selection.simulate import make_run
from tests.selection.twin import Twin, dense_basis, is_stationary
from tests.support.proofs import disagreement, record

# Two voxels short of a box, so that no two eigenvalues tie.
LATTICE = Lattice(np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0], [1, 0, 0]], bool)[..., None])
SHARED = {"prior_inclusion": 0.4, "basis_share": 0.4, "precision_shape": 3, "precision_rate": 9}
SHARED |= {"noise_rate": 4, "ar_spread_rate": 0.2, "slab_shape": 4}
VARIANTS = {
    "default": SpikeSlabOptions(**SHARED, spike_sd=0.3, slab_floor=0.8, intercept_sd=1),
    "paper": SpikeSlabOptions(**SHARED, slab_ratio=10, slab_floor=0, slab_rate=0.4, basis="adjacency"),
    "no AR field": SpikeSlabOptions(**SHARED, spike_sd=0.3, ar_field=False),
}
INFORMATIVE = {
    "noise_shape": 5.0,
    "ar_spread_shape": 5.0,
    "ar_precision_shape": 4.0,
    "ar_precision_rate": 0.4,
}
INFORMATIVE |= {"ar_intercept_variance": 0.04, "nuisance_variance": 0.5}


def small_series(frames, two_runs):
    """Correlated conditions, a confound, two designs and AR(2). A second run has one condition and AR(1)."""
    rng, size = np.random.default_rng(1), LATTICE.size
    designs = 0.5 * (rng.standard_normal((2, frames, 3)) + 0.7 * rng.standard_normal((2, frames, 1)))
    which, effect = np.arange(size) % 2, rng.standard_normal((2, size)) * (rng.random((2, size)) < 0.5)
    signal = np.einsum("vtc,cv->tv", designs[which, :, :2], effect) + rng.standard_normal((frames, size))
    runs = [make_run(signal, designs, ("a", "b"), order=2, design_of_voxel=which)]
    if two_runs:
        design = rng.standard_normal((frames, 1)) / 2
        signal = design * effect[1] + rng.standard_normal((frames, size))
        runs.append(make_run(signal, design, ("b",), [[np.nan], [1]]))
    return Series(LATTICE, tuple(runs), ("a", "b"), prior_map=np.linspace(0.3, 1, size))


def start_chain(series, options, slow_interval, **planted):
    problem = build_problem(series, options)
    problem = replace(problem, priors=problem.priors._replace(**INFORMATIVE | planted))
    return SpikeSlabChain(problem, np.full(2, np.nan), new_stream(2), slow_interval)


def statistics(beta, gamma, logits, kappa, slab, rho, variance, spread, omega):
    parts = [beta, beta**2, beta[0] * beta[1], gamma, logits, logits**2, gamma * logits, rho, rho**2]
    parts += [np.log(each) for each in (kappa, slab, variance, spread, omega)]
    return np.concatenate([np.ravel(part) for part in parts])


def chain_statistics(chain):
    state, noise, parcels = chain.state, chain.noises[0], chain.problem.parcels
    slots = parcels.slot_of_voxel
    logits = state.field @ parcels.bases.reshape(parcels.roughness.size, -1)
    return statistics(
        state.effect[:, slots],
        state.included[:, slots],
        logits[:, slots],
        state.precision,
        state.slab,
        noise.autoregression[:, slots],
        noise.variance[slots],
        1 / noise.prior_precision[:, 0],
        chain.ar_precisions[0],
    )


def twin_statistics(twin):
    run, logits = twin.runs[0], twin.phi @ twin.basis.T
    return statistics(
        twin.beta, twin.gamma, logits, twin.kappa, twin.slab, run.rho, run.variance, run.spread, run.omega
    )


@functools.cache
def twin_draws(variant):
    series, options = small_series(30, variant == "default"), VARIANTS[variant]
    priors = start_chain(series, options, 1).problem.priors
    twin, stored = Twin(series, ["a", "b"], options, priors, np.random.default_rng(3)), []
    for _ in range(2100):
        twin.sweep()
        stored.append(twin_statistics(twin))
    return np.array(stored[100:])


def against_twin(variant, **planted):
    chain = start_chain(small_series(30, variant == "default"), VARIANTS[variant], 3, **planted)
    return disagreement(record(chain, chain_statistics, 6000), twin_draws(variant))


@pytest.mark.parametrize("variant", VARIANTS)
def test_agrees_with_the_twin(variant):
    assert against_twin(variant) < 1


def prior_statistics(rng, series, options, priors):
    basis, size = dense_basis(LATTICE, options), LATTICE.size
    structure, level = basis.T @ LATTICE.laplacian().toarray() @ basis, np.zeros((basis.shape[1],) * 2)
    level[0, 0] = (options.basis == "laplacian") / size

    def fields(precisions, intercept_variance):
        roots = np.linalg.cholesky(precisions[:, None, None] * structure + level / intercept_variance)
        return (
            np.linalg.solve(roots.transpose(0, 2, 1), rng.standard_normal((2, len(level), 1)))[..., 0]
            @ basis.T
        )

    while True:
        omega = rng.gamma(priors.ar_precision_shape, size=2) / priors.ar_precision_rate
        spread = priors.ar_spread_rate / rng.gamma(priors.ar_spread_shape, size=2)
        rho = fields(omega, priors.ar_intercept_variance) + rng.normal(0, spread[:, None] ** 0.5, (2, size))
        slab = priors.slab_rate / rng.gamma(priors.slab_shape, size=2)
        if slab.min() > priors.least_slab and all(is_stationary(each) for each in rho.T):
            break
    kappa = rng.gamma(priors.precision_shape, size=2) / priors.precision_rate
    logits, inclusion = fields(kappa, priors.intercept_variance), options.prior_inclusion * series.prior_map
    gamma = rng.random((2, size)) < expit(logits + np.log(inclusion / (1 - inclusion)))
    spike = priors.spike + priors.spike_share * slab
    beta = rng.normal(0, np.sqrt(np.where(gamma, slab[:, None], spike[:, None])))
    variance = priors.noise_rate / rng.gamma(priors.noise_shape, size=size)
    return statistics(beta, gamma, logits, kappa, slab, rho, variance, spread, omega)


def redraw_data(rng, chain, run, priors):
    """δ from its prior, then y given all parameters. The first two frames are constants of the model."""
    problem, noise = chain.problem, chain.noises[0]
    slots, designs = problem.parcels.slot_of_voxel, run.designs[run.design_of_voxel]
    nuisance = designs[..., 2:] / np.sqrt((designs[..., 2:] ** 2).mean(axis=1, keepdims=True))
    delta = rng.normal(0, priors.nuisance_variance**0.5, (slots.size, 2))
    mean = np.einsum("vtc,cv->tv", designs[..., :2], chain.state.effect[:, slots])
    mean += np.einsum("vtc,vc->tv", nuisance, delta)
    errors, rho = rng.normal(0, noise.variance[slots] ** 0.5, mean.shape), noise.autoregression[:, slots]
    errors[:2] = -mean[:2]
    for frame in range(2, len(errors)):
        errors[frame] += rho[0] * errors[frame - 1] + rho[1] * errors[frame - 2]
    problem.runs[0] = run_products(replace(run, signal=mean + errors), ["a", "b"], slots)


@functools.cache
def prior_draws(variant):
    series, options, rng = small_series(12, False), VARIANTS[variant], np.random.default_rng(4)
    priors = start_chain(series, options, 1).problem.priors
    return [prior_statistics(rng, series, options, priors) for _ in range(3000)]


def against_joint(variant, **planted):
    """Geweke's test: drawing data and parameters in turn must leave the parameters with their prior."""
    series, rng = small_series(12, False), np.random.default_rng(5)
    chain = start_chain(series, VARIANTS[variant], 1, **planted)
    priors = start_chain(series, VARIANTS[variant], 1).problem.priors

    def step(chain):
        redraw_data(rng, chain, series.runs[0], priors)
        return chain_statistics(chain)

    return disagreement(record(chain, step, 4400, warmup=100)[400:], prior_draws(variant))


def test_keeps_the_joint_distribution():
    assert against_joint("default") < 1


@pytest.mark.parametrize("proof", [against_twin, against_joint])
def test_a_planted_error_is_caught(proof):
    """κ's shape is off by one, as it would be if a move lacked its Jacobian."""
    assert proof("default", precision_shape=4.0) > 1
