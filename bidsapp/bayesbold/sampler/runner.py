"""Runs a model's chains on threads until their maps have converged."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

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


@dataclass
class Continuation:
    """Lets the application fit a model again, with longer chains than the sampler stopped at by itself."""

    keeps_chains: bool
    """Whether the next fit takes up the same chains. Otherwise it repeats them from the start, to the same result."""
    least_draws: int = 0
    paused: "tuple[list[Any], Tally] | None" = None


@dataclass(frozen=True)
class Sampler:
    """Runs chains with the user's settings. A length of None leaves the choice to the model.

    Attributes:
        chains: The number of chains.
        warmup: The sweeps that each chain discards.
        draws: Per chain. It fixes the length; None runs until convergence.
        max_draws: The most draws per chain, if they run until convergence.
        seed: The same seed gives the same result.
        threads: How many chains run at a time.
        threshold: The effect size for `Posterior.above` and `below`, in the effect's units.
        keep_joint: Whether to keep `Posterior.joint`.
        on_progress: Called about ten times a second, for a progress bar.
        continuation: The application's own; see `Model.can_resume`.
    """

    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    max_draws: int | None = None
    seed: int = 0
    threads: int = 1
    threshold: float = 0.0
    keep_joint: bool = False
    on_progress: OnProgress = None
    continuation: Continuation | None = None

    def run(
        self, start: Callable[[Stream], Chain], *, warmup: int = 200, max_draws: int = 16384
    ) -> Posterior:
        """Run chains until they have converged. The result depends on the seed, and not on the number of threads.

        Args:
            start: Makes one chain. It should draw a dispersed state from the stream that it is given.
            warmup: The model's own number of sweeps to discard, used if the user has set none.
            max_draws: The model's own cap on the draws per chain, likewise.

        Examples:
            Independent draws about a mean of 3, at 100 voxels:

            >>> from bayesbold.sampler import Draw, new_normals
            >>> class Independent(Chain):
            ...     def __init__(self, stream):
            ...         self.stream = stream
            ...
            ...     def sweep(self):
            ...         self.effect = 3 + new_normals(self.stream, 100)
            ...
            ...     def draw(self):
            ...         return Draw(self.effect)
            >>> posterior = Sampler(seed=1).run(Independent)
            >>> posterior.converged, round(float(posterior.mean.mean()), 1)
            (True, 3.0)
        """
        return self.run_chains(start, warmup=warmup, max_draws=max_draws)[0]

    def report(self, done: int, planned: int, status: str) -> None:
        """Move the progress bar during long work before or after the chains.

        Args:
            done: The steps that are finished.
            planned: The steps in all.
            status: A few words on the work.
        """
        if self.on_progress:
            self.on_progress(Progress((done,), planned, status))

    def run_chains(
        self, start: Callable[[Stream], ModelChain], *, warmup: int = 200, max_draws: int = 16384
    ) -> tuple[Posterior, list[ModelChain]]:
        """Run chains as `run` does, for a model whose chains keep a tally of their own.

        Args:
            start: Makes one chain. It should draw a dispersed state from the stream that it is given.
            warmup: The model's own number of sweeps to discard, used if the user has set none.
            max_draws: The model's own cap on the draws per chain, likewise.

        Returns:
            The posterior, and the chains in their last state.
        """
        warmup = warmup if self.warmup is None else self.warmup
        cap = self.draws or self.max_draws or max_draws
        is_fixed = bool(self.draws) or cap < FIRST_CHECK
        continuation = Continuation(False) if is_fixed or self.continuation is None else self.continuation
        with threadpool_limits(1), ThreadPoolExecutor(min(self.threads, self.chains)) as pool:
            if continuation.paused:
                chains, tally = continuation.paused
                team = _Team(chains, pool, self.on_progress, warmup + tally.draws)
            else:
                chains = [start(new_stream(self.seed, number)) for number in range(self.chains)]
                team = _Team(chains, pool, self.on_progress)
                team.warm_up(warmup)
                tally = Tally([chain.draw() for chain in chains], self.threshold, self.keep_joint)
                team.sample(tally, _even_batches(cap if is_fixed else FIRST_CHECK), "sampling")
            if is_fixed:
                return tally.completed(tally.posterior(warmup)), chains
            if continuation.keeps_chains:
                continuation.paused = chains, tally
            return _sample_until_converged(team, tally, warmup, continuation.least_draws, cap), chains


def _even_batches(draws: int) -> list[int]:
    """An even number of batches, of about √draws each."""
    if draws < 4:
        raise ValueError("R-hat needs at least 4 draws per chain")
    count = min(MAX_BATCHES, int(draws**0.5) // 2 * 2)
    return [int(size) for size in np.diff(np.arange(count + 1) * draws // count)]


def _sample_until_converged(
    team: "_Team", tally: Tally, warmup: int, least_draws: int, cap: int
) -> Posterior:
    while True:
        posterior = tally.posterior(warmup)
        # The further maps take longer to judge, so they wait for the effect.
        if posterior.draws >= least_draws and posterior.converged:
            posterior = tally.completed(posterior)
            if posterior.converged:
                return posterior
        batches = [tally.next_batch_size] * BATCHES_PER_CHECK
        if posterior.draws + sum(batches) > cap:
            return tally.completed(posterior)
        tally.make_room()
        team.sample(tally, batches, f"{posterior.converged_share:.0%} of voxels converged")


class _Team:
    """Advances all chains by the same number of sweeps, and stops them all if one fails or on Ctrl-C."""

    def __init__(
        self, chains: Sequence[Chain], pool: ThreadPoolExecutor, on_progress: OnProgress, sweeps: int = 0
    ) -> None:
        self._chains = chains
        self._pool = pool
        self._on_progress = on_progress
        self._sweeps = [sweeps] * len(chains)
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
