"""Runs a model's chains on threads until their maps have converged."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from bayesbold.sampler.chain import Chain
from bayesbold.sampler.moments import MAX_BATCHES
from bayesbold.sampler.philox import Stream, new_stream
from bayesbold.sampler.posterior import Posterior
from bayesbold.sampler.tally import Tally

TUNING_INTERVAL = 25
FIRST_CHECK = 256
"""Draws per chain. With fewer, even independent draws would miss the standard for R-hat."""
BATCHES_PER_CHECK = 4


@dataclass(frozen=True)
class Progress:
    """What a progress bar shows."""

    sweeps: tuple[int, ...]
    """Done by each chain, the warm-up included. Work outside the chains has one count."""
    planned: int
    """Sweeps per chain up to the next check of convergence."""
    status: str


OnProgress = Callable[[Progress], None] | None
ModelChain = TypeVar("ModelChain", bound=Chain)


@dataclass(frozen=True)
class Sampler:
    """The user's settings. A length of None leaves the choice to the model."""

    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    """Per chain. It fixes the length; None runs until convergence."""
    max_draws: int | None = None
    seed: int = 0
    threads: int = 1
    threshold: float = 0.0
    """The effect size for `Posterior.above` and `below`."""
    keep_joint: bool = False
    """Whether to keep `Posterior.joint`."""
    on_progress: OnProgress = None

    def run(
        self, start: Callable[[Stream], Chain], *, warmup: int = 200, max_draws: int = 16384
    ) -> Posterior:
        """Run chains made by `start`, which should draw a dispersed state from the stream that it is given.

        `warmup` and `max_draws` are the model's own lengths, used where the user has set none.
        The result depends on the seed, and not on the number of threads.
        """
        return self.run_chains(start, warmup=warmup, max_draws=max_draws)[0]

    def report(self, done: int, planned: int, status: str) -> None:
        """Move the progress bar during long work before or after the chains."""
        if self.on_progress:
            self.on_progress(Progress((done,), planned, status))

    def run_chains(
        self, start: Callable[[Stream], ModelChain], *, warmup: int = 200, max_draws: int = 16384
    ) -> tuple[Posterior, list[ModelChain]]:
        """As `run`, and the chains too, for a model whose chains keep a tally of their own."""
        warmup = warmup if self.warmup is None else self.warmup
        cap = self.draws or self.max_draws or max_draws
        with threadpool_limits(1), ThreadPoolExecutor(min(self.threads, self.chains)) as pool:
            chains = [start(new_stream(self.seed, number)) for number in range(self.chains)]
            team = _Team(chains, pool, self.on_progress)
            team.warm_up(warmup)
            tally = Tally([chain.draw() for chain in chains], self.threshold, self.keep_joint)
            if self.draws or cap < FIRST_CHECK:
                team.sample(tally, _even_batches(cap), "sampling")
                return tally.completed(tally.posterior(warmup)), chains
            return tally.completed(_sample_until_converged(team, tally, warmup, cap)), chains


def _even_batches(draws: int) -> list[int]:
    """An even number of batches, of about √draws each."""
    if draws < 4:
        raise ValueError("R-hat needs at least 4 draws per chain")
    count = min(MAX_BATCHES, int(draws**0.5) // 2 * 2)
    return [int(size) for size in np.diff(np.arange(count + 1) * draws // count)]


def _sample_until_converged(team: "_Team", tally: Tally, warmup: int, cap: int) -> Posterior:
    team.sample(tally, _even_batches(FIRST_CHECK), "sampling")
    while not (posterior := tally.posterior(warmup)).converged:
        batches = [tally.make_room()] * BATCHES_PER_CHECK
        if posterior.draws + sum(batches) > cap:
            break
        team.sample(tally, batches, f"{posterior.converged_share:.0%} of voxels converged")
    return posterior


class _Team:
    """Advances all chains by the same number of sweeps, and stops them all if one fails or on Ctrl-C."""

    def __init__(self, chains: Sequence[Chain], pool: ThreadPoolExecutor, on_progress: OnProgress) -> None:
        self._chains = chains
        self._pool = pool
        self._on_progress = on_progress
        self._sweeps = [0] * len(chains)
        self._stop = threading.Event()

    def warm_up(self, sweeps: int) -> None:
        self._run_all(partial(self._warm_up_chain, sweeps), sweeps, "warming up")

    def sample(self, tally: Tally, batches: list[int], status: str) -> None:
        self._run_all(partial(self._sample_chain, tally, batches), sum(batches), status)

    def _warm_up_chain(self, sweeps: int, number: int) -> None:
        for sweep in range(1, sweeps + 1):
            self._sweep(number)
            if sweep % TUNING_INTERVAL == 0:
                self._chains[number].tune()
        self._chains[number].end_warmup()

    def _sample_chain(self, tally: Tally, batches: list[int], number: int) -> None:
        for size in batches:
            for _ in range(size):
                self._sweep(number)
                tally.add(number, self._chains[number].draw())
            tally.close_batch(number)

    def _sweep(self, number: int) -> None:
        if self._stop.is_set():
            raise InterruptedError
        self._chains[number].sweep()
        self._sweeps[number] += 1

    def _run_all(self, work: Callable[[int], None], sweeps: int, status: str) -> None:
        planned = self._sweeps[0] + sweeps
        try:
            pending = {self._pool.submit(work, number) for number in range(len(self._chains))}
            while pending:
                done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if self._on_progress:
                    self._on_progress(Progress(tuple(self._sweeps), planned, status))
        except BaseException:
            self._stop.set()
            raise
