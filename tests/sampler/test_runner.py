import tracemalloc

import numpy as np
import pytest
from arviz_stats.base import array_stats

from bayesbold.errors import DataError
from bayesbold.sampler import Chain, Draw, Sampler, StepSizes, draw_normal, fill_normal
from bayesbold.sampler.moments import EventCounts
from bayesbold.sampler.runner import Continuation


class Autoregression(Chain):
    """Independent AR(1) series with unit variance."""

    def __init__(self, stream, correlation, size=200, level=0.0, store=None):
        self.stream, self.correlation, self.level, self.store = stream, correlation, level, store
        self.state, self.noise = np.zeros(size), np.empty(size, np.float32)
        self.kept = None
        self.tunings = []

    def sweep(self):
        fill_normal(self.stream, self.noise)
        self.state = self.correlation * self.state + np.sqrt(1 - self.correlation**2) * self.noise
        if self.kept is not None and self.store is not None:
            self.kept.append(self.draw().effect)

    def tune(self):
        self.tunings.append(self.kept is None)

    def end_warmup(self):
        self.kept = []
        if self.store is not None:
            self.store.append(self)

    def draw(self):
        effect = (self.state + self.level).astype(np.float32)
        return Draw(effect, scalars={"first": effect[0]}, maps={"twice": 2 * effect.reshape(2, -1)})


def run_and_store(sampler, correlation, level=0.0):
    chains = []
    posterior = sampler.run(lambda stream: Autoregression(stream, correlation, level=level, store=chains))
    return posterior, np.array([chain.kept for chain in chains], float), chains


@pytest.mark.parametrize("draws", [None, 1001])
def test_summaries_equal_those_of_the_stored_draws(draws):
    posterior, stored, _ = run_and_store(Sampler(draws=draws, threshold=1000.5), 0.6, level=1000.0)
    assert stored.shape[1] == posterior.draws == (draws or posterior.draws)
    np.testing.assert_allclose(posterior.mean, stored.mean(axis=(0, 1)), atol=1e-6, rtol=0)
    np.testing.assert_allclose(posterior.variance, stored.var(axis=(0, 1), ddof=1), rtol=1e-6)
    np.testing.assert_allclose(posterior.above, (stored > 1000.5).mean(axis=(0, 1)))
    assert not posterior.below.any()
    np.testing.assert_allclose(posterior.maps["twice"].variance.ravel(), 4 * posterior.variance, rtol=1e-6)
    assert posterior.scalars["first"].mean == pytest.approx(posterior.mean[0])


@pytest.mark.parametrize("correlation", [-0.4, 0.0, 0.8])
def test_the_effective_sample_size_is_the_exact_one(correlation):
    posterior, stored, _ = run_and_store(Sampler(), correlation)
    exact = stored[..., 0].size * (1 - correlation) / (1 + correlation)
    found = np.median(posterior.variance / posterior.monte_carlo_error**2)
    assert found == pytest.approx(exact, rel=np.sqrt(2 / 63) / 2)


# On 256 antithetic draws ArviZ's own estimate is 14% over the exact value, so it is no reference there.
@pytest.mark.parametrize(
    ("correlation", "draws"), [(-0.4, 4000), (0.0, None), (0.0, 4000), (0.8, None), (0.8, 4000)]
)
def test_diagnostics_agree_with_arviz(correlation, draws):
    posterior, stored, _ = run_and_store(Sampler(draws=draws), correlation)
    axes = {"chain_axis": 0, "draw_axis": 1}
    np.testing.assert_allclose(posterior.rhat, array_stats.rhat(stored, method="split", **axes), atol=1e-6)
    mean_ess = array_stats.ess(stored, method="mean", **axes)
    square_ess = array_stats.ess((stored - stored.mean(axis=(0, 1))) ** 2, method="mean", **axes)
    # One estimate from 64 or more batches has a relative error of at most √(2/63).
    error = np.sqrt(2 / 63)
    for ours, theirs in [
        (posterior.variance / posterior.monte_carlo_error**2, mean_ess),
        (posterior.ess, np.minimum(mean_ess, square_ess)),
    ]:
        log_ratio = np.log(ours / theirs)
        assert abs(np.median(log_ratio)) < error / 2
        assert np.abs(log_ratio).max() < 4.5 * error


def test_slow_chains_run_longer_and_converge():
    fast, slow = (Sampler().run(lambda stream, c=c: Autoregression(stream, c)) for c in (0.0, 0.9))
    assert fast.converged
    assert slow.converged
    assert slow.draws > 8 * fast.draws


def test_the_voxels_that_may_miss_the_standard_are_not_the_active_ones():
    correlation, level = np.zeros((2, 2000))
    correlation[:10], level[:10] = 0.8, 5
    posterior = Sampler().run(lambda stream: Autoregression(stream, correlation, 2000, level))
    assert posterior.converged
    assert posterior.ess[:10].min() > 400


def test_chains_that_disagree_stop_at_the_cap_and_say_so():
    posterior = Sampler(max_draws=700).run(lambda s: Autoregression(s, 0.0, level=3 * draw_normal(s)))
    assert posterior.draws == 640
    assert not posterior.converged
    assert "first has an R-hat" in posterior.shortfalls[0]
    assert "0.0% of voxels" in posterior.shortfalls[1]


def test_a_value_that_never_moves_has_converged_only_if_the_chains_share_it():
    assert Sampler().run(lambda stream: Autoregression(stream, 1.0, level=0.1)).converged
    stuck = Sampler(max_draws=300).run(lambda stream: Autoregression(stream, 1.0, level=draw_normal(stream)))
    assert stuck.converged_share == 0


class WithMaps(Autoregression):
    def draw(self):
        effect = super().draw().effect
        return Draw(
            effect, maps={"copy": effect}, checked=("copy",), events={"high": effect.reshape(2, -1) > 0.5}
        )


def test_the_diagnostics_of_maps_and_events_agree_with_arviz():
    chains, axes = [], {"chain_axis": 0, "draw_axis": 1}
    posterior = Sampler().run(lambda stream: WithMaps(stream, 0.7, store=chains))
    stored = np.array([chain.kept for chain in chains], float)
    assert posterior.draws > 512  # so that batches were merged
    np.testing.assert_allclose(
        posterior.maps["copy"].rhat, array_stats.rhat(stored, method="identity", **axes)
    )
    high, events = 1.0 * (stored > 0.5), posterior.maps["high"]
    np.testing.assert_allclose(events.mean.ravel(), high.mean(axis=(0, 1)))
    np.testing.assert_allclose(events.rhat.ravel(), array_stats.rhat(high, method="split", **axes), atol=1e-6)
    log_ratio = np.log(events.ess.ravel() / array_stats.ess(high, method="mean", **axes))
    assert abs(np.median(log_ratio)) < np.sqrt(2 / 63) / 2


def test_an_event_is_counted_beyond_sixteen_bits():
    counts = EventCounts(1)
    for _ in range(2):
        for _ in range(33_000):
            counts.add(np.ones(1, bool))
        counts.close_batch()
    counts.merge_pairs()
    assert counts.sums(slice(None)).powers[0, 0] == 66_000


def test_chains_that_are_taken_up_again_equal_those_that_ran_on():
    def run(continuation):
        return Sampler(continuation=continuation).run(lambda stream: WithMaps(stream, 0.0))

    continuation = Continuation(keeps_chains=True)
    assert run(continuation).draws < 700
    continuation.least_draws = 700
    resumed, repeated = run(continuation), run(Continuation(keeps_chains=False, least_draws=700))
    assert resumed.draws == repeated.draws >= 700
    np.testing.assert_array_equal(resumed.ess, repeated.ess)
    np.testing.assert_array_equal(resumed.maps["high"].mean, repeated.maps["high"].mean)


def test_threads_do_not_change_the_result_but_the_seed_does():
    one, three, other = (
        Sampler(threads=threads, seed=seed).run(lambda stream: Autoregression(stream, 0.5))
        for threads, seed in [(1, 7), (3, 7), (1, 8)]
    )
    np.testing.assert_array_equal(one.mean, three.mean)
    np.testing.assert_array_equal(one.ess, three.ess)
    assert not np.array_equal(one.mean, other.mean)


def test_memory_does_not_grow_with_the_draws():
    def peak(draws):
        tracemalloc.start()
        Sampler(draws=draws, chains=2).run(lambda stream: Autoregression(stream, 0.0, size=2000))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(8)  # loads the kernels
    assert peak(5000) < 1.1 * peak(500)


def test_tuning_ends_with_the_warmup():
    *_, chains = run_and_store(Sampler(warmup=100, draws=100), 0.0)
    assert [chain.tunings for chain in chains] == [[True] * 4] * 4


def test_step_sizes_reach_their_target():
    steps, rng = StepSizes(1, 100.0), np.random.default_rng(0)
    for _ in range(60):
        # A random walk on a standard normal accepts (2/π)·atan(2/step) of its moves.
        steps.accepted += rng.binomial(400, 2 / np.pi * np.arctan(2 / steps.values))
        steps.tune(400)
    assert steps.values[0] == pytest.approx(2 / np.tan(0.44 * np.pi / 2), rel=0.15)


def test_draws_that_are_not_finite_are_an_error():
    with pytest.raises(DataError, match="not finite"):
        Sampler().run(lambda stream: Autoregression(stream, 0.0, level=np.nan))


def test_an_interrupt_stops_every_chain():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Sampler(warmup=10**9, threads=2, on_progress=interrupt).run(lambda s: Autoregression(s, 0.0))
