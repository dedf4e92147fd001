import numpy as np
import pytest
from scipy import ndimage, special

from bayesbold.plugin import Estimate
from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_spatiotemporal.spatial import Spatial, SpatialChain, SpatialOptions
from tests.spatiotemporal.spatial_twin import SpatialTwin
from tests.support.fields import ellipsoid, lattice_in_pieces, simulate_estimate, sphere
from tests.support.meshes import flat_mesh, mesh_in_pieces
from tests.support.proofs import departure, disagreement, excess, record

INFORMATIVE = SpatialOptions(noise_shape=4, noise_rate=3, precision_shape=3, precision_rate=1.5)


class WrongRank(SpatialChain):
    """A planted error: λ is drawn as if the lattice were in one piece."""

    def __init__(self, data, lattice, options, stream):
        super().__init__(data, lattice, options, stream)
        self.laplacian = lattice.laplacian().toarray()

    def sweep(self):
        super().sweep()
        roughness = self.effect[:-1] @ self.laplacian @ self.effect[:-1]
        shape = self.prior[0] + (LATTICE.size - 1) / 2
        self.precision = np.random.default_rng(self.stream).gamma(shape) / (self.prior[1] + roughness / 2)


LATTICE = lattice_in_pieces()
MESH = mesh_in_pieces()
on_both = pytest.mark.parametrize("domain", [LATTICE, MESH], ids=["grid", "mesh"])


def small_estimate(domain=LATTICE, **settings):
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.3, 1.0, LATTICE.size)
    return simulate_estimate(
        domain, 2 + rng.normal(size=LATTICE.size), rng, standard_error=errors, **settings
    )


@pytest.mark.parametrize(("domain", "slicewise"), [(LATTICE, False), (LATTICE, True), (MESH, False)])
def test_matches_the_dense_closed_form(domain, slicewise):
    """With the noise known, b | λ is Gaussian, and λ is integrated out on a grid."""
    data, options = (
        small_estimate(domain, known=True),
        SpatialOptions(precision_rate=0.2, slicewise=slicewise),
    )
    lattice = domain.within_slices() if slicewise else domain
    weights, grid = 1 / data.variance, np.linspace(-7, 7, 600)
    covariances = np.linalg.inv(
        np.diag(weights) + np.exp(grid)[:, None, None] * lattice.laplacian().toarray()
    )
    means = covariances @ (weights * data.effect)
    log_density = (options.precision_shape + lattice.rank / 2) * grid - options.precision_rate * np.exp(grid)
    log_density += (np.linalg.slogdet(covariances)[1] + means @ (weights * data.effect)) / 2
    density = special.softmax(log_density)
    mean = density @ means
    variance = density @ (covariances.diagonal(axis1=1, axis2=2) + means**2) - mean**2

    posterior = Spatial().fit(data, options, Sampler(draws=10_000)).posterior

    assert excess(posterior.mean - mean, posterior.monte_carlo_error) < 1
    assert excess(posterior.variance / variance - 1, np.sqrt(3 / posterior.ess)) < 1
    found = posterior.scalars["log_precision"]
    assert excess(found.mean - density @ grid, found.sd / np.sqrt(found.ess)) < 1


@pytest.mark.parametrize(("chain_type", "is_right"), [(SpatialChain, True), (WrongRank, False)])
@on_both
def test_agrees_with_its_twin(domain, chain_type, is_right):
    def statistics(chain):
        effect = chain.effect[: LATTICE.size]
        return [*effect, *(effect - data.effect) ** 2, np.log(chain.precision)]

    data = small_estimate(domain, dof=6)
    ours = record(chain_type(data, domain, INFORMATIVE, new_stream(0)), statistics, 20_000)
    twin = record(SpatialTwin(data, INFORMATIVE, np.random.default_rng(0)), statistics, 20_000)
    assert (disagreement(ours, twin) < 1) == is_right


@pytest.mark.parametrize(("chain_type", "is_right"), [(SpatialChain, True), (WrongRank, False)])
@on_both
def test_geweke(domain, chain_type, is_right):
    """Sweeps that alternate with new data must leave the prior as it is.

    The levels have a flat prior. Nothing else depends on them, so they are pinned at 0 before each step.
    """
    rng, data = np.random.default_rng(2), small_estimate(domain, dof=3)
    chain = chain_type(data, domain, INFORMATIVE, new_stream(1))
    chain.relaxation = -0.6
    together = domain.components[:, None] == domain.components
    first, second = domain.edges.T
    stored = []
    for _ in range(30_000):
        effect = chain.effect[:-1]
        effect -= together @ effect / together.sum(axis=1)
        estimate = effect + rng.normal(size=LATTICE.size) / np.sqrt(chain.data_precision)
        squares = rng.chisquare(data.degrees_of_freedom) / (chain.data_precision * data.unscaled_variance)
        fresh = Estimate(domain, estimate, data.unscaled_variance, squares, data.degrees_of_freedom)
        chain.likelihood = fresh.likelihood(INFORMATIVE.noise_shape, INFORMATIVE.noise_rate)
        chain.sweep()
        stored.append(
            [
                chain.precision,
                np.log(chain.precision),
                *chain.precision * (effect[first] - effect[second]) ** 2,
                *chain.data_precision * data.unscaled_variance,
                *chain.data_precision * (effect - estimate) ** 2,
            ]
        )
    covariance = np.linalg.pinv(domain.laplacian().toarray())
    expected = [
        3 / 1.5,
        special.digamma(3) - np.log(1.5),
        *(covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]),
        *np.full(LATTICE.size, 4 / 3),
        *np.ones(LATTICE.size),
    ]
    assert (departure(stored[1000:], expected) < 1) == is_right


@pytest.mark.parametrize(
    "lattice", [Lattice(ellipsoid((16, 16, 12))), flat_mesh(36, jitter=0.3)], ids=["grid", "mesh"]
)
def test_recovers_a_field_drawn_from_its_prior(lattice):
    rng = np.random.default_rng(3)
    values, vectors = np.linalg.eigh(lattice.laplacian().toarray())
    truth = 1 + vectors[:, 1:] @ (rng.normal(size=lattice.rank) / np.sqrt(4 * values[1:]))
    data = simulate_estimate(lattice, truth, rng)

    posterior = Spatial().fit(data, SpatialOptions(), Sampler()).posterior

    assert posterior.converged
    found = posterior.scalars["log_precision"]
    assert abs(found.mean - np.log(4)) < 4 * found.sd
    covered = np.abs(posterior.mean - truth) < 1.96 * np.sqrt(posterior.variance)
    assert covered.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / lattice.size))
    assert np.std(posterior.mean - truth) < 0.7 * np.std(data.effect - truth)


def test_converges_on_pure_noise():
    lattice = Lattice(ellipsoid((24, 24, 16)))
    data = simulate_estimate(lattice, 0.0, np.random.default_rng(4))
    posterior = Spatial().fit(data, SpatialOptions(), Sampler()).posterior
    assert posterior.converged
    assert np.abs(posterior.z).max() < 3


def test_a_lone_voxel_keeps_its_estimate_and_is_counted():
    data = small_estimate()
    fit = Spatial().fit(data, SpatialOptions(), Sampler())
    lone = LATTICE.graph.degree == 0
    assert excess((fit.posterior.mean - data.effect)[lone], fit.posterior.monte_carlo_error[lone]) < 1
    assert fit.details["LoneVoxels"] == 1


@pytest.mark.parametrize("name", ["noise_shape", "noise_rate", "precision_shape", "precision_rate"])
def test_a_tenfold_hyperprior_moves_the_map_little(name):
    lattice = Lattice(ellipsoid((32, 32, 20)))
    blob = ndimage.gaussian_filter(lattice.to_volume(2.0 * sphere(lattice, (16, 16, 10), 6)), 1)
    data = simulate_estimate(lattice, lattice.from_volume(blob), np.random.default_rng(5))
    changed = SpatialOptions(**{name: 10 * getattr(SpatialOptions(), name)})
    before, after = (Spatial().fit(data, each, Sampler()).posterior for each in (SpatialOptions(), changed))
    assert np.std((after.mean - before.mean) / np.sqrt(before.variance)) < 0.05
