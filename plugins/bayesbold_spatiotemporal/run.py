"""One run as the time-varying models see it: checked, split about the contrast, and cut into blocks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pydantic import Field

from bayesbold.plugin import DataError, Series, split_design
from bayesbold.sampler import Floats, Sampler, Stream, new_stream
from bayesbold_spatiotemporal.common import NoiseOptions
from bayesbold_spatiotemporal.walks import Trend, noise_band

VOXELS_AT_ONCE = 64
TREND_STEPS = 5
CHANGE_TERMS = 4
"""The test of change looks at the slope and the three slowest bends."""
_LEAST_FREEDOM = 16
_LEAST_SPREAD = 0.1
"""Of the stimulus over time, as a share of the run. A block of a third of the run has about this."""
_LEAST_OWN_SHARE = 1e-3
_STIFFEST = 1e10
"""Beyond this, float64 loses the data beside the penalty."""
_FIRST_BLOCK_STREAM = 2**32


class CurveOptions(NoiseOptions):
    """The options that the time-varying models share."""

    trend_period: float = Field(40.0, gt=0, description="Shortest period that the trend can follow, in s.")
    change_level: float = Field(0.05, gt=0, lt=1, description="Family-wise level of the test of change.")


class Run:
    """One run, split into the contrast's regressor and the constant ones."""

    def __init__(self, data: Series, options: CurveOptions) -> None:
        self.series, self.lattice = data.runs[0], data.lattice
        # The trend takes the place of the drift and the constant.
        self.design = split_design(self.series, without=("drift", "constant"))
        self.weights = self.design.stimulus_weights
        _, self.frames, self.constants = self.design.others.shape
        self._check_design()
        self.trend_grid = self.stiffness_grid(0.1, options.trend_period, TREND_STEPS)

    def stiffness_grid(self, least_bend: float, period: float, steps: int) -> Floats:
        """From a walk that leaves a line by `least_bend` noise sd, to one that follows `period` seconds."""
        stiffest = min(self.frames**3 / 420 / least_bend**2, _STIFFEST)
        frames = max(period / float(np.diff(self.series.frame_times).mean()), 6.0)
        return np.geomspace(stiffest, min((frames / (2 * np.pi)) ** 4, stiffest), steps)

    def basis(self, bends: int) -> Floats:
        """(time, 2 + bends): level, slope and the walk's principal components, under the stimulus weights.

        They are orthogonal under those weights, so the level is the curve's weighted average. The bends'
        coefficients are independent under (11), and scaled so that λ = 1 gives a weighted mean square of 1.
        """
        time = np.arange(self.frames) - self.weights @ np.arange(self.frames)
        line = np.column_stack([np.ones(self.frames), time / np.sqrt(self.weights @ time**2)])
        kinks = np.maximum(time[:, None] - time[1:-1], 0)
        kinks -= line @ ((line.T * self.weights) @ kinks)
        variances, directions = np.linalg.eigh((kinks.T * self.weights) @ kinks)
        return np.column_stack([line, kinks @ directions[:, ::-1][:, :bends] / np.sqrt(variances.sum())])

    def regressor(self, voxels: slice) -> Floats:
        """(time, voxels)."""
        return self.design.regressor[self.series.design_of_voxel[voxels]].T

    def with_effect_basis(self, voxels: slice, basis: Floats) -> Trend:
        """The targets are y, then z times each function of the basis."""
        terms = self.regressor(voxels)[:, None] * basis[:, :, None]
        return Trend(
            self._noise(voxels), np.concatenate([self._columns(voxels), terms], axis=1), self.constants
        )

    def for_blocks(self, work: Callable[[slice, Stream], None], sampler: Sampler, status: str) -> None:
        """Each block has its own stream, so the number of threads changes nothing."""

        def do(start: int) -> None:
            stream = new_stream(sampler.seed, _FIRST_BLOCK_STREAM + start)
            work(slice(start, start + VOXELS_AT_ONCE), stream)

        starts = range(0, self.lattice.size, VOXELS_AT_ONCE)
        try:
            with ThreadPoolExecutor(sampler.threads) as pool:
                for done, _ in enumerate(pool.map(do, starts), 1):
                    sampler.report(done, len(starts), status)
        except np.linalg.LinAlgError:
            raise DataError("the run's regressors cannot be told from its trend; use fewer of them") from None

    def _noise(self, voxels: slice) -> Floats:
        return noise_band(self.series.autoregression[:, voxels], self.frames)

    def _columns(self, voxels: slice) -> Floats:
        others = self.design.others[self.series.design_of_voxel[voxels]].transpose(1, 2, 0)
        return np.concatenate([others, self.series.signal[:, None, voxels]], axis=1)

    def _check_design(self) -> None:
        refusal = "this design cannot identify an effect that changes in time"
        least = self.constants + 3 + CHANGE_TERMS + max(_LEAST_FREEDOM, 2 * len(self.series.autoregression))
        if self.frames < least:
            raise DataError(f"{refusal}: it has {self.frames} volumes, and its regressors need {least}")
        time = np.linspace(0, 1, self.frames)
        time -= self.weights @ time
        if np.sqrt(self.weights @ time**2) < _LEAST_SPREAD:
            raise DataError(f"{refusal}: the stimulus falls within one short stretch of the run")
        for number in np.unique(self.series.design_of_voxel):
            regressor, others = self.design.regressor[number], self.design.others[number]
            columns = np.column_stack([np.ones(self.frames), time, others, regressor, regressor * time])
            own = np.linalg.qr(columns)[1].diagonal() ** 2 / ((columns**2).sum(axis=0) + 1e-300)
            if own[:-2].min() < 1e-10:
                raise DataError(f"{refusal}: another regressor is a straight line, which the trend holds too")
            if own[-2:].min() < _LEAST_OWN_SHARE:
                raise DataError(f"{refusal}: the trend and the other regressors can mimic the response")
