from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from bayesbold.sampler import Sampler
from bayesbold_spatiotemporal.voxelwise import Voxelwise, VoxelwiseOptions
from tests.support.fields import lattice_in_pieces, simulate_estimate
from tests.support.meshes import mesh_in_pieces
from tests.support.proofs import excess

DATA = simulate_estimate(lattice_in_pieces(), 0.2, np.random.default_rng(0), dof=12)


@pytest.mark.parametrize("domain", [DATA.lattice, mesh_in_pieces()], ids=["grid", "mesh"])
def test_a_flat_prior_gives_the_classical_t_distribution(domain):
    posterior = (
        Voxelwise().fit(replace(DATA, lattice=domain), VoxelwiseOptions(), Sampler(draws=10_000)).posterior
    )
    exact = stats.t(12, DATA.effect, np.sqrt(DATA.variance))
    assert excess(posterior.mean - exact.mean(), posterior.monte_carlo_error) < 1
    assert excess(posterior.variance / exact.var() - 1, np.sqrt(2.75 / posterior.ess)) < 1
    above = exact.sf(0)
    assert excess(posterior.above - above, np.sqrt(above * (1 - above) / posterior.ess)) < 1


def test_an_informative_prior_matches_quadrature():
    options = VoxelwiseOptions(prior_precision=9.0, noise_shape=2.0, noise_rate=5.0)
    posterior = Voxelwise().fit(DATA, options, Sampler(draws=10_000)).posterior
    grid = np.linspace(-3, 3, 2001)[:, None]
    squares = DATA.residual_squares + (grid - DATA.effect) ** 2 / DATA.unscaled_variance
    density = special.softmax(-4.5 * grid**2 - (2 + 13 / 2) * np.log(5 + squares / 2), axis=0)
    assert excess(posterior.mean - (grid * density).sum(axis=0), posterior.monte_carlo_error) < 1
