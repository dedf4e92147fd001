"""The time-varying models against their twins, and against their own joint distributions."""

import numpy as np
import pytest

from bayesbold.sampler import Lattice, Sampler, new_stream
from bayesbold_spatiotemporal import coefficients, deviance, dynamic, nonseparable
from bayesbold_spatiotemporal.change import measure_change
from bayesbold_spatiotemporal.dynamic import Dynamic, Separable
from bayesbold_spatiotemporal.nonseparable import Nonseparable
from bayesbold_spatiotemporal.run import Run
from tests.spatiotemporal.curve_twins import NonseparableTwin, WalkTwin
from tests.spatiotemporal.runs import empty_run, maps_of, observe, simulate_run
from tests.support.fields import lattice_in_pieces
from tests.support.proofs import departure, excess, mean_and_error, record

FRAMES = 28
NOISE = {"noise_shape": 4, "noise_rate": 3, "trend_period": 20}
FIELD = {"precision_shape": 12, "precision_rate": 6}
WHOLE_CURVE = {**NOISE, **FIELD, "bends": FRAMES - 2, "caution": 0}
WHOLE_WALK = {"effect_period": 20, "bends": FRAMES - 2}
ONE = Sampler()
STATES = 1000


def twin_disagreement(model, options, twin_options, monkeypatch):
    """Over the curves' means and variances at every frame, their averages, and the deviance."""
    lattice = Lattice(np.array([[[1], [1], [0]], [[1], [0], [0]], [[0], [0], [1]]], bool))
    rng = np.random.default_rng(0)
    data, _ = simulate_run(lattice, [3, 1, 0, 2], "rises and falls", rng, frames=FRAMES, block=4)
    monkeypatch.setattr(deviance, "STATES", STATES)
    fit, run = model.fit(data, options, Sampler(chains=2, draws=2000)), Run(data, options)
    if model.name == "nonseparable":
        twin = NonseparableTwin(data, twin_options, measure_change(run, ONE).trend_stiffness, rng)
    else:
        twin = WalkTwin(data, twin_options, dynamic.stiffness_pairs(run, options), rng)
    maps, posterior, found = maps_of(fit), fit.posterior, fit.details
    means = np.vstack([maps["effectseries"], posterior.mean])
    variances = np.vstack([maps["sdseries"] ** 2, posterior.variance])

    def statistics(twin):
        curves = twin.values[:, twin.b].T
        errors = np.vstack([curves, twin.weights @ curves]) - means
        return [
            *errors.ravel(),
            *(errors**2 - variances).ravel(),
            twin.deviance() - found["Deviance"]["Mean"],
        ]

    draws = record(twin, statistics, 2000, warmup=200)
    difference, error = mean_and_error(draws)
    return excess(difference, np.hypot(error, draws.std(axis=0) / np.sqrt(STATES)))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (Dynamic(), {**NOISE, **WHOLE_WALK}),
        (Separable(), {**NOISE, **FIELD, **WHOLE_WALK}),
        (Nonseparable(), WHOLE_CURVE),
        (Nonseparable(), {**WHOLE_CURVE, "precision_update": "printed", "smooth_line": False}),
    ],
)
def test_agrees_with_its_twin(model, settings, monkeypatch):
    options = model.options(**settings)
    assert twin_disagreement(model, options, options, monkeypatch) < 1


def test_the_twin_notices_another_prior(monkeypatch):
    ours, other = (Nonseparable.options(**{**WHOLE_CURVE, "precision_rate": rate}) for rate in (6, 1.5))
    assert twin_disagreement(Nonseparable(), ours, other, monkeypatch) > 1


@pytest.mark.parametrize("frames", [100, 300])
def test_the_default_basis_gives_the_curves_of_the_whole_walk(frames):
    lattice = Lattice(np.ones((4, 4, 2), bool))
    data, _ = simulate_run(
        lattice, np.full(32, 3.0), "rises and falls", np.random.default_rng(0), frames=frames
    )
    ours, whole = (maps_of(Dynamic().fit(data, Dynamic.options(bends=n), ONE)) for n in (None, frames - 2))
    weights = Run(data, Dynamic.options()).weights
    apart = (ours["effectseries"] - whole["effectseries"]) / whole["sdseries"]
    assert np.sqrt(weights @ apart**2).max() < 0.1
    assert weights @ (ours["sdseries"] / whole["sdseries"]).mean(axis=1) == pytest.approx(1, abs=0.03)


def draw_walks(rng, sd):
    return np.cumsum(np.cumsum(rng.normal(size=(FRAMES, sd.size)), axis=0), axis=0) * sd


def draw_field(rng, precision_matrix, count=1):
    values, vectors = np.linalg.eigh(precision_matrix)
    kept = values > 1e-9
    return rng.normal(size=(count, kept.sum())) / np.sqrt(values[kept]) @ vectors[:, kept].T


class Joint:
    """Draws parameters and data from a model's joint distribution. What has a flat prior is a location."""

    def __init__(self, lattice, options):
        self.lattice, self.options, self.rng = lattice, options, np.random.default_rng(1)
        self.series = empty_run(lattice, FRAMES, self.rng, block=4)
        self.run = Run(self.observe(0, 0, 1), options)
        self.laplacian = lattice.laplacian().toarray()

    def observe(self, effect, trend, sd):
        return observe(self.lattice, self.series, effect, trend, sd, self.rng)

    def variances(self):
        return NOISE["noise_rate"] / self.rng.gamma(NOISE["noise_shape"], size=self.lattice.size)

    def precisions(self, count):
        return self.rng.gamma(FIELD["precision_shape"], size=count) / FIELD["precision_rate"]

    def walks(self, level):
        """Fills the run. Returns the grid, each voxel's point on it, σ² and the effect."""
        grid, variance = dynamic.stiffness_pairs(self.run, self.options), self.variances()
        points = self.rng.integers(grid.shape[1], size=self.lattice.size)
        trend, effect = (draw_walks(self.rng, np.sqrt(variance / row)) for row in grid[:, points])
        effect += level - self.run.weights @ effect
        self.data = self.observe(effect, trend, np.sqrt(variance))
        return grid, points, variance, effect


def test_dynamic_is_calibrated_on_draws_from_its_prior():
    """Voxels are independent, so each is a replicate of the whole experiment."""
    joint = Joint(Lattice(np.ones((20, 20, 5), bool)), Dynamic.options(**NOISE, effect_period=20))
    grid, points, variance, effect = joint.walks(0.0)
    chain = dynamic.DynamicChain(dynamic.collapse(joint.run, grid, joint.options, ONE), new_stream(0))
    steps = np.column_stack(
        [*np.log(grid[:, chain.points] / grid[:, points]), np.log(chain.noise_variance / variance)]
    )
    assert departure(steps, 0) < 1
    fit = Dynamic().fit(joint.data, joint.options, ONE)
    deciles = np.arange(0.1, 0.95, 0.1)
    assert departure(fit.posterior.above[:, None] < deciles, deciles) < 1
    maps = maps_of(fit)
    assert (
        departure(((maps["effectseries"] - effect) ** 2 - maps["sdseries"] ** 2).T / variance[:, None], 0) < 1
    )


def test_sweeps_of_separable_keep_its_joint_distribution():
    joint, changes = Joint(lattice_in_pieces(), Separable.options(**NOISE, **FIELD, effect_period=20)), []

    def statistics(chain):
        level, precision = chain.level, chain.field.precision
        errors = (level - table.mean[chain.points, np.arange(level.size)]) ** 2 / chain.noise_variance
        logs = np.log([*grid[:, chain.points], chain.noise_variance]).mean(axis=1)
        return np.array(
            [*logs, np.log(precision), precision * level @ joint.laplacian @ level, errors.mean()]
        )

    for replicate in range(240):
        (precision,) = joint.precisions(1)
        (level,) = draw_field(joint.rng, precision * joint.laplacian)
        grid, points, variance, _ = joint.walks(level)
        table = dynamic.collapse(joint.run, grid, joint.options, ONE)
        chain = dynamic.SeparableChain(table, joint.lattice, joint.options, new_stream(replicate))
        chain.points[:], chain.noise_variance[:], chain.level[:] = points, variance, level
        chain.field.precision, chain.field.relaxation = precision, -0.6
        changes.append(-statistics(chain) + record(chain, statistics, 10, warmup=0).mean(axis=0))
    assert departure(changes, 0) < 1


@pytest.mark.parametrize("has_planted_error", [False, True])
def test_sweeps_of_nonseparable_keep_its_joint_distribution(has_planted_error, monkeypatch):
    if has_planted_error:  # the stretch forgets the bends that stay
        right = nonseparable.draw_stretch
        monkeypatch.setattr(nonseparable, "draw_stretch", lambda *given: right(*given[:3], 12.0, given[4]))
    joint, changes = (
        Joint(lattice_in_pieces(), Nonseparable.options(**NOISE, **FIELD, bends=3, caution=0)),
        [],
    )
    basis, stiffness = joint.run.basis(3), np.full(joint.lattice.size, 50.0)
    coupling = 2 * joint.laplacian + np.eye(joint.lattice.size)

    def statistics(chain):
        fields, noise = chain.fields[:, :-1], chain.noise_precision
        precisions = [*(field.precision for field in chain.line), *[chain.precision] * 3]
        matrices = [joint.laplacian] * 2 + [coupling] * 3
        energies = [p * c @ m @ c for p, c, m in zip(precisions, fields, matrices, strict=True)]
        misfit = np.einsum("jv,jkv,kv->v", fields, data.information, fields) / 2 - (fields * data.score).sum(
            axis=0
        )
        return np.array(
            [*np.log(precisions[:3]), *energies, np.log(noise).mean(), noise @ (data.rate + misfit)]
        )

    for replicate in range(40 if has_planted_error else 600):
        precisions, variance = joint.precisions(3), joint.variances()
        line = [draw_field(joint.rng, each * joint.laplacian) for each in precisions[:2]]
        fields = np.vstack([*line, draw_field(joint.rng, precisions[2] * coupling, 3)])
        joint.observe(basis @ fields, draw_walks(joint.rng, np.sqrt(variance / stiffness)), np.sqrt(variance))
        data = coefficients.reduce(joint.run, basis, stiffness, joint.options, ONE)
        chain = nonseparable.NonseparableChain(data, joint.lattice, joint.options, new_stream(replicate))
        chain.fields[:, :-1], chain.noise_precision[:] = fields, 1 / variance
        chain.line[0].precision, chain.line[1].precision, chain.precision = precisions
        chain.relaxations[:], chain.first_stretched = -0.6, 3
        changes.append(-statistics(chain) + record(chain, statistics, 4, warmup=0).mean(axis=0))
    assert (departure(changes, 0) > 1) == has_planted_error
