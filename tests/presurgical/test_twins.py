"""Each chain against its twin.

Where the conditionals have no joint distribution, what a whole sweep converges to depends on its proposals.
Each half of the sweep does have a target, so the halves are compared: μ given the rest, and the rest given μ.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from bayesbold.sampler import Lattice, new_stream
from bayesbold_presurgical.bn import BrewerNolanChain
from bayesbold_presurgical.samcar2 import Samcar2Chain
from tests.presurgical import twins
from tests.presurgical.cwas_twin import ScalarCwas
from tests.presurgical.maps import MODELS, PRINTED, block_and_pair, noisy_maps
from tests.support.fields import ellipsoid, sphere
from tests.support.proofs import disagreement, record

INFORMATIVE = {"variance_shape": 4, "variance_rate": 2}
TWINS = {
    "cwas": twins.CwasTwin,
    "bn": twins.BrewerNolanTwin,
    "rh": twins.ReichHodgesTwin,
    "samcar2": twins.Samcar2Twin,
    "samcar3": twins.Samcar3Twin,
}
CASES = [
    ("cwas", {}),
    ("cwas", {"alpha": 3, "beta": 1, "weight_sd": 0.2}),
    ("bn", {}),
    ("rh", {"pseudo_likelihood": True, **PRINTED["rh"]}),
    ("samcar2", {"alpha": 4}),
    ("samcar2", {"alpha": 4, **PRINTED["samcar2"]}),
    ("samcar3", {"pseudo_likelihood": True, **PRINTED["samcar3"]}),
]


def set_up(name, count=None, **settings):
    model, rng = MODELS[name], np.random.default_rng(0)
    options = model.options(**INFORMATIVE, **settings)
    lattice = block_and_pair(model.colours(options))
    data = noisy_maps(lattice, 1 + rng.normal(size=lattice.size), count or model.takes.fewest, rng, sd=0.7)
    return data, options, rng


def chain_and_twin(name, settings):
    """Both in the same state, that of the chain after a few sweeps."""
    data, options, rng = set_up(name, **settings)
    twin = TWINS[name](data, options, rng)
    if name == "bn":
        twin.rates = rng.uniform(0.2, 2, data.lattice.size).astype(np.float32)
        chain = BrewerNolanChain(data, options, new_stream(0), twin.rates)
    else:
        chain = MODELS[name].chain_type(data, options, new_stream(0))
    for _ in range(20):
        chain.sweep()
    twin.effects[:] = effects_of(chain)
    for key, values in twin.state.items():
        values[:] = state_of(chain)[key]
    return chain, twin


def effects_of(chain):
    return np.atleast_2d(chain.draw().effect).T


def state_of(chain):
    """The chain's parameters, under its twin's names."""
    state = {}
    fields = {"log_noise": "log_variances", "log_scale": "scale_field", "correlation": "correlations"}
    if isinstance(chain, Samcar2Chain):
        fields = {"log_scale": "log_variances", "correlation": "correlations"}
        state["logit_weight"] = special.logit(chain.weights)
    elif hasattr(chain, "log_scales"):
        state["log_scale"] = chain.log_scales
    else:
        state["logit_weight"] = special.logit(chain.weights[:-1])
    for name, attribute in fields.items():
        if field := getattr(chain, attribute, None):
            state |= {name: field.values, f"{name}_roughness": np.log([field.variance])}
    if hasattr(chain, "noise"):
        state["log_noise"] = np.log([chain.noise.value])
    return state


def half_of(chain, step):
    return SimpleNamespace(sweep=step, tune=chain.tune, end_warmup=chain.end_warmup)


def moments(parts):
    return [*parts, *(np.square(part) for part in parts)]


def flat(parts):
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_effects_given_the_rest(name, settings):
    def statistics(effects):
        away = effects - twin.data
        return [*moments([away]), away[..., 0] * away[..., -1], away[..., :-1, 0] * away[..., 1:, 0]]

    chain, twin = chain_and_twin(name, settings)
    ours = record(
        half_of(chain, chain.update_effects), lambda _: flat(statistics(effects_of(chain))), 4000, 50
    )
    theirs = twins.record_twin(twin.update_effects, lambda: statistics(twin.effects), 80, 30)
    assert disagreement(ours, theirs) < 1


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_the_rest_given_the_effects(name, settings):
    chain, twin = chain_and_twin(name, settings)
    ours, theirs = scale_draws(chain, twin)
    assert disagreement(ours, theirs) < 1


def scale_draws(chain, twin):
    def statistics(state):
        return moments([state[name] for name in twin.state])

    ours = record(half_of(chain, chain.update_scales), lambda _: flat(statistics(state_of(chain))), 4000, 300)
    return ours, twins.record_twin(twin.update_scales, lambda: statistics(twin.state), 160, 80)


def test_a_planted_error_is_caught():
    """The weights are drawn as if α were 3, not 2."""
    chain, twin = chain_and_twin("cwas", {})
    chain.prior = (3.0, 2.0, 0.0)
    assert disagreement(*scale_draws(chain, twin)) > 1


@pytest.mark.parametrize("name", ["rh", "samcar3"])
@pytest.mark.parametrize("as_printed", [False, True])
def test_whole_sweeps_under_the_exact_prior(name, as_printed):
    """The twin computes the determinant that the chain's tree and auxiliary field stand in for."""
    assert exact_disagreement(*chain_and_twin(name, PRINTED[name] if as_printed else {})) < 1


def test_a_planted_error_in_the_exact_prior_is_caught(monkeypatch):
    """Without the auxiliary field, the prior has |Q| where it should have its root."""
    chain, twin = chain_and_twin("rh", {})
    monkeypatch.setattr(
        "bayesbold_presurgical.exact.update_weighted_field", lambda _, __, field, *___: field.fill(0)
    )
    assert exact_disagreement(chain, twin) > 1


def test_without_data_samcar3s_correlations_follow_their_prior():
    """It tests the Jacobian of the joint move. The twin samples that prior alone."""
    chain, twin = chain_and_twin("samcar3", {"noise_variance": 1e4})
    twin.state, twin.log_density = {"correlation": twin.state["correlation"]}, twin.correlation_field
    theirs = twins.record_twin(
        twin.update_scales, lambda: [np.tanh(twin.state["correlation"]) ** 2], 600, 300
    )
    assert disagreement(record(chain, lambda _: np.tanh(chain.correlations.values) ** 2, 6000), theirs) < 1


def exact_disagreement(chain, twin):
    def statistics(effects, state):
        # ρ and −ρ are one model, and the twin stays on the side where it starts.
        return moments(
            [
                effects - twin.data,
                *(np.abs(state[key]) if key == "correlation" else state[key] for key in twin.state),
            ]
        )

    ours = record(chain, lambda _: flat(statistics(effects_of(chain), state_of(chain))), 6000)
    theirs = twins.record_twin(twin.sweep, lambda: statistics(twin.effects, twin.state), 140, 80)
    return disagreement(ours, theirs)


@pytest.mark.parametrize("name", ["mcar", "samcar1"])
@pytest.mark.parametrize(("count", "settings"), [(2, {}), (3, {"noise_variance": None})])
def test_whole_sweeps_of_the_wishart_models(name, count, settings):
    """`samcar1` draws each conditional exactly and in its twin's order, so their whole sweeps must agree."""

    def statistics(effects, precision, log_noise):
        spread = np.sqrt(np.einsum("...kk->...k", precision))
        correlations = precision[..., 0, 1:] / (spread[..., :1] * spread[..., 1:])
        return moments(
            [effects - twin.data, np.log(spread), correlations, *([log_noise] if settings else [])]
        )

    def ours(chain):
        precision = np.linalg.inv(chain.covariance) if name == "mcar" else chain.precisions.transpose(2, 0, 1)
        return flat(statistics(effects_of(chain), precision, np.log(chain.noise.value)))

    def theirs():
        precision = twin.precision if name == "mcar" else twin.precisions
        return statistics(twin.effects, precision, twin.value("log_noise"))

    data, options, rng = set_up(name, count, **settings)
    twin = (twins.McarTwin if name == "mcar" else twins.Samcar1Twin)(data, options, rng)
    twin.effects += rng.normal(size=twin.effects.shape)
    twin.update_scales()
    draws = record(MODELS[name].chain_type(data, options, new_stream(0)), ours, 4000, 200)
    assert disagreement(draws, twins.record_twin(twin.sweep, theirs, 150, 50)) < 1


@pytest.mark.parametrize(("name", "settings"), [("mixed", {}), ("svc", {}), ("svc", PRINTED["svc"])])
def test_whole_sweeps_of_the_regression_models(name, settings):
    def ours(chain):
        logs = np.log([chain.variance, chain.noise.value])
        return flat(moments([chain.field[:-1], logs, chain.draw().effect]))

    def theirs():
        logs = np.column_stack([np.log(twin.variance), twin.state["log_noise"]])
        return moments([twin.field, logs, twin.intercept[:, None] + twin.field * twin.x])

    data, options, rng = set_up(name, **settings)
    twin = twins.RegressionTwin(data, options, rng, is_svc=name == "svc")
    twin.update_scales()
    draws = record(MODELS[name].chain_type(data, options, new_stream(0)), ours, 10_000)
    assert disagreement(draws, twins.record_twin(twin.sweep, theirs, 500, 100)) < 1


def test_cwas_gives_the_map_of_the_thesis_sampler():
    lattice, rng = Lattice(ellipsoid((10, 10, 8))), np.random.default_rng(1)
    data = noisy_maps(lattice, 4.0 * sphere(lattice, (5, 5, 4), 2), 1, rng)
    chain, twin = (
        MODELS["cwas"].chain_type(data, MODELS["cwas"].options(), new_stream(0)),
        ScalarCwas(data, rng),
    )
    ours = record(chain, lambda _: flat(moments([chain.effects[0, :-1]])), 8000)
    plain = SimpleNamespace(sweep=twin.sweep, tune=lambda: None, end_warmup=lambda: None)
    assert disagreement(ours, record(plain, lambda _: flat(moments([twin.effect])), 8000, 2000)) < 1
