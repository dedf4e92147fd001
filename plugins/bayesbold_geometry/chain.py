"""One chain over configurations of bells."""

from dataclasses import dataclass

import numpy as np

from bayesbold.plugin import Estimate
from bayesbold.sampler import Array, Chain, Draw, Floats, Stream
from bayesbold_geometry.bells import AXES, LAYERS, RESIDUAL, SEPARATION, Canvas, repaint
from bayesbold_geometry.grid import Grid
from bayesbold_geometry.misfit import Misfit, make_misfit, update_misfit
from bayesbold_geometry.moves import Births, make_births, new_state, update_bells
from bayesbold_geometry.noise import Noise
from bayesbold_geometry.options import PointProcessOptions
from bayesbold_geometry.prior import Prior, make_prior
from bayesbold_geometry.response import Response
from bayesbold_geometry.splits import update_pairs

CAPACITY = 4096
KEPT_DRAWS = 512
KEPT_EFFECTS = 128
COOLING_SWEEPS = 150
ACTIVE_SHARE = 0.2
"""A voxel is active where the surface passes this share of a bell's typical height."""


@dataclass(frozen=True)
class Problem:
    """What all chains share."""

    grid: Grid
    effect: Floats
    noise: Noise
    prior: Prior
    births: Births
    response: Response | None = None
    misfit: Misfit | None = None
    """None if the effect is the bells alone."""
    allows_negative: bool = True


def make_problem(
    grid: Grid, data: Estimate, noise: Noise, options: PointProcessOptions, response: Response | None = None
) -> Problem:
    """Add the prior and the proposal of births to the data."""
    prior = make_prior(grid, data, noise, options)
    births = make_births(grid, prior, data.effect / np.sqrt(noise.variance), options.negative)
    misfit = make_misfit(grid, noise) if options.with_misfit else None
    return Problem(grid, data.effect, noise, prior, births, response, misfit, options.negative)


class BellChain(Chain):
    """It starts with no bells, and with the likelihood tempered, so that early bells do not set in place."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        self.problem, self.stream = problem, stream
        grid, noise = problem.grid, problem.noise
        layers = np.zeros((LAYERS, grid.size), np.float32)
        layers[:RESIDUAL, grid.cells], layers[SEPARATION, grid.cells] = noise.taps, 1 / noise.variance
        patch = np.zeros((grid.shape + np.array([3, 1, 1])).prod(), np.float32)
        self.canvas = Canvas(grid.shape, grid.spacing, grid.dimensions, layers, patch, np.zeros(6, np.int64))
        self.state = new_state(CAPACITY)
        self.jumps = 20 + grid.cells.size // 200
        self.pair_moves = 20 + grid.cells.size // 1200
        self.white_estimate = noise.whiten(grid, problem.effect).astype(np.float32)
        self.white_data, self.weight = self.white_estimate, 1.0
        self.surface = np.zeros(grid.cells.size, np.float32)
        self.coordinates: Floats = np.zeros(problem.response.gains.size if problem.response else 0)
        self.kept: list[Floats] = []
        """Evenly thinned configurations: each bell's position, sign, height and size."""
        self.kept_integrals: list[float] = []
        self.kept_effects: list[Array] = []
        """For every few of those configurations."""
        self.effect = self.surface
        self.misfit_excess = np.zeros_like(self.surface)
        self._sweeps, self._stride, self._is_warm = 0, 1, False
        self.repaint()

    @property
    def bells(self) -> Floats:
        return self.state.bells[: self.state.used[0]]

    @property
    def integral(self) -> float:
        """The integrated activation, within the mask."""
        return float(self.surface.sum(dtype=float)) * self.problem.grid.voxel_measure

    def repaint(self) -> None:
        repaint(self.canvas, self.bells, self.problem.grid.cells, self.white_data, self.surface)

    def move_bells(self) -> None:
        cooled = 1.0 if self._is_warm else 0.2 ** max(0.0, 1 - self._sweeps / COOLING_SWEEPS)
        prior, births = self.problem.prior, self.problem.births
        update_pairs(self.stream, self.canvas, prior, self.state, self.weight * cooled, self.pair_moves)
        update_bells(self.stream, self.canvas, prior, births, self.state, self.weight * cooled, self.jumps)

    def sweep(self) -> None:
        self.move_bells()
        if response := self.problem.response:
            white_surface = self.white_data - self.canvas.layers[RESIDUAL, self.problem.grid.cells]
            self.coordinates = response.draw_coordinates(self.stream, white_surface)
            self.white_data, self.weight = response.regression_image(self.white_estimate, self.coordinates)
        self.repaint()
        if self.problem.misfit:
            self.effect = self._with_misfit(self.problem.misfit)
        if self._is_warm and self._sweeps % self._stride == 0:
            self._keep()
        self._sweeps += 1

    def _with_misfit(self, misfit: Misfit) -> Array:
        """A + η of (5). Where no activation may be negative, it is that sum's positive part."""
        residual = (self.problem.effect - self.surface).astype(np.float32)
        effect = self.surface + update_misfit(self.stream, misfit, residual, self.misfit_excess)
        return effect if self.problem.allows_negative else np.maximum(effect, 0)

    def _keep(self) -> None:
        if len(self.kept) == KEPT_DRAWS:
            self.kept, self.kept_integrals = self.kept[::2], self.kept_integrals[::2]
            self.kept_effects, self._stride = self.kept_effects[::2], 2 * self._stride
        if len(self.kept) % (KEPT_DRAWS // KEPT_EFFECTS) == 0:
            self.kept_effects.append(self.effect.copy())
        self.kept.append(self.bells[:, :AXES].copy())
        self.kept_integrals.append(self.integral)

    def end_warmup(self) -> None:
        self._sweeps, self._is_warm = 0, True
        self.state.moves[:] = 0

    def draw(self) -> Draw:
        height = self.problem.prior.height
        # A narrow, rough area may be all misfit and no bell.
        is_active = [
            (sign * self.surface > ACTIVE_SHARE * height) | (sign * self.effect > height) for sign in (1, -1)
        ]
        maps: dict[str, Array] = {"surface": self.surface}
        if response := self.problem.response:
            maps["response"] = response.regressor + response.curves @ self.coordinates
        scalars = {"centres": len(self.bells), "integrated_activation": self.integral}
        return Draw(self.effect, scalars, maps, checked=tuple(maps), events={"active": np.array(is_active)})
