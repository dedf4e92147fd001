"""Everything that is kept of a set of chains."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbold.arrays import Array
from bayesbold.errors import DataError
from bayesbold.sampler.chain import Draw
from bayesbold.sampler.diagnostics import diagnose, diagnose_events
from bayesbold.sampler.moments import MAX_BATCHES, BatchedMoments, EventCounts, RunningMoments
from bayesbold.sampler.posterior import Posterior, ScalarSummary, judge_convergence

TRACE_POINTS = 256
JOINT_DRAWS = 512


class _Trace:
    """Every `stride`-th draw; the stride doubles whenever the trace is full."""

    def __init__(self, capacity: int) -> None:
        self.points: list[Any] = []
        self._capacity = capacity
        self._stride = 1
        self._seen = 0

    def add(self, make_point: Callable[[], Any]) -> None:
        if self._seen % self._stride == 0:
            if len(self.points) == self._capacity:
                self.points, self._stride = self.points[::2], 2 * self._stride
            self.points.append(make_point())
        self._seen += 1


class Tally:
    """Chains may add draws at the same time: none touches another's sums."""

    def __init__(self, starts: Sequence[Draw], threshold: float, keep_joint: bool) -> None:
        self._threshold = threshold
        self._shape = starts[0].effect.shape
        self._names = list(starts[0].scalars)
        # Sums are taken about a point near the posterior, so that they lose no digits.
        effect_centre = np.mean([draw.effect for draw in starts], axis=0).astype(np.float32).ravel()
        scalar_centre = np.mean([self._scalars_of(draw) for draw in starts], axis=0)
        self._effects = [BatchedMoments(effect_centre, threshold) for _ in starts]
        self._scalars = [BatchedMoments(scalar_centre) for _ in starts]
        self._traces = [_Trace(TRACE_POINTS) for _ in starts]
        self._joint = [_Trace(JOINT_DRAWS) for _ in starts if keep_joint]
        self._maps = {name: RunningMoments(values, len(starts)) for name, values in starts[0].maps.items()}
        self._checked = starts[0].checked
        self._event_shapes = {name: occurs.shape for name, occurs in starts[0].events.items()}
        self._events = {
            name: [EventCounts(occurs.size) for _ in starts] for name, occurs in starts[0].events.items()
        }

    def add(self, chain: int, draw: Draw) -> None:
        """One draw of one chain."""
        if draw.effect.shape != self._shape:
            raise ValueError(f"the effect changed shape from {self._shape} to {draw.effect.shape}")
        scalars = self._scalars_of(draw)
        self._effects[chain].add(draw.effect)
        self._scalars[chain].add(np.array(scalars))
        self._traces[chain].add(lambda: scalars)
        if self._joint:
            self._joint[chain].add(lambda: self._exceedances(draw))
        for name, moments in self._maps.items():
            moments.add(chain, draw.maps[name])
        for name, counts in self._events.items():
            counts[chain].add(draw.events[name])

    def close_batch(self, chain: int) -> None:
        """End that chain's batch of draws."""
        for sums in self._batched(chain):
            sums.close_batch()

    @property
    def next_batch_size(self) -> int:
        """That of the batches after `make_room`."""
        sizes = self._effects[0].sizes
        return sum(sizes[-2:]) if len(sizes) == MAX_BATCHES else sizes[-1]

    def make_room(self) -> None:
        """Merge the batches if they are all used."""
        if len(self._effects[0].sizes) == MAX_BATCHES:
            for chain in range(len(self._effects)):
                for sums in self._batched(chain):
                    sums.merge_pairs()

    def posterior(self, warmup: int) -> Posterior:
        """Enough to judge the effect and the scalars; `completed` adds the rest."""
        if not all(np.isfinite(moments.powers[1]).all() for moments in self._effects + self._scalars):
            raise DataError("the sampler drew values that are not finite; the model does not suit these data")
        effect, scalars = diagnose(self._effects), diagnose(self._scalars)
        chains, draws = len(self._effects), self.draws
        above, below = np.sum([moments.beyond for moments in self._effects], axis=0) / (chains * draws)
        traces = np.array([trace.points for trace in self._traces])
        return Posterior(
            mean=effect.mean.reshape(self._shape),
            variance=effect.variance.reshape(self._shape),
            above=above.reshape(self._shape),
            below=below.reshape(self._shape),
            rhat=effect.rhat.reshape(self._shape),
            ess=effect.ess.reshape(self._shape),
            monte_carlo_error=np.sqrt(effect.variance / effect.mean_ess).reshape(self._shape),
            scalars={
                name: ScalarSummary(
                    mean=float(scalars.mean[i]),
                    sd=float(np.sqrt(scalars.variance[i])),
                    rhat=float(scalars.rhat[i]),
                    ess=float(scalars.mean_ess[i]),
                    trace=traces[:, :, i],
                )
                for i, name in enumerate(self._names)
            },
            maps={},
            chains=chains,
            warmup=warmup,
            draws=draws,
        )

    def completed(self, posterior: Posterior) -> Posterior:
        """The posterior with its verdict, its further maps and its joint draws."""
        total = posterior.chains * posterior.draws
        maps = {name: moments.summary(total) for name, moments in self._maps.items()}
        for name in self._checked:
            maps[name] = replace(maps[name], rhat=self._maps[name].rhat(posterior.draws))
        for name, counts in self._events.items():
            maps[name] = diagnose_events(counts, self._event_shapes[name])
        joint = np.concatenate([trace.points for trace in self._joint]) if self._joint else None
        posterior = replace(posterior, maps=maps, joint=joint)
        return replace(posterior, convergence=judge_convergence(posterior))

    @property
    def draws(self) -> int:
        """Of each chain."""
        return sum(self._effects[0].sizes)

    def _batched(self, chain: int) -> list[BatchedMoments | EventCounts]:
        return [
            self._effects[chain],
            self._scalars[chain],
            *(counts[chain] for counts in self._events.values()),
        ]

    def _exceedances(self, draw: Draw) -> Array:
        effect = draw.effect.ravel()
        return np.packbits([effect > self._threshold, effect < -self._threshold], axis=1)

    def _scalars_of(self, draw: Draw) -> list[float]:
        return [float(draw.scalars[name]) for name in self._names]
