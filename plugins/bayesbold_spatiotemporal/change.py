"""The evidence that a voxel's effect changes, and the maps that all time-varying models write.

The test uses each voxel's own data. A spatial prior would read noise that neighbours share as change.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesbold.plugin import Fit, Map
from bayesbold.sampler import Floats, Posterior, Sampler, Stream
from bayesbold_spatiotemporal.run import CHANGE_TERMS, CurveOptions, Run

WARNING = (
    "The test of change assumes that the noise is equally strong throughout the run. Head motion can pass for a "
    "changing effect, so compare the changing voxels' curves with the motion."
)


@dataclass(frozen=True)
class Change:
    """The test for an effect that changes during the run."""

    p_value: Floats
    trend_stiffness: Floats
    """Each voxel's most probable κₐ on the grid, if its effect is constant."""


def measure_change(run: Run, sampler: Sampler) -> Change:
    """An F test of the slope and the slowest bends, with the trend and all constants integrated out."""
    basis, found = run.basis(CHANGE_TERMS - 1), Change(*np.empty((2, run.lattice.size)))
    freedom = run.frames - 2 - run.constants - basis.shape[1]
    signal_last = np.roll(np.arange(basis.shape[1] + 1), -1)

    def work(voxels: slice, _: Stream) -> None:
        trend, evidence, ratios = run.with_effect_basis(voxels, basis), [], []
        for stiffness in run.trend_grid:
            given = trend.given(stiffness)
            products = given.products[:, signal_last][:, :, signal_last]
            # The excess keeps the factor in being where the model fits a voxel exactly.
            products += np.eye(len(signal_last)) * (1e-9 * np.abs(products) + 1e-12)
            root = np.linalg.cholesky(products)
            explained, left = (root[:, -1, 1:-1] ** 2).sum(axis=1), root[:, -1, -1] ** 2
            ratios.append(explained / CHANGE_TERMS * freedom / left)
            # Were the effect free to change here, it could stand in for a bend of the trend.
            constant = np.log(root[:, 0, 0]) + (freedom + CHANGE_TERMS) / 2 * np.log(explained + left)
            evidence.append(given.log_scale - constant)
        best = np.argmax(evidence, axis=0)
        found.p_value[voxels] = special.fdtrc(CHANGE_TERMS, freedom, np.choose(best, ratios))
        found.trend_stiffness[voxels] = run.trend_grid[best]

    run.for_blocks(work, sampler, "testing for change")
    return found


def curve_fit(
    run: Run,
    options: CurveOptions,
    posterior: Posterior,
    curves: Floats,
    change: Change,
    details: Mapping[str, Any],
) -> Fit:
    """`curves` is (2, time, voxels): the posterior mean and sd."""
    times, changes = run.series.frame_times, change.p_value < options.change_level / run.lattice.size
    z = -special.ndtri(np.clip(change.p_value, 1e-300, 1 - 1e-9))
    maps = [
        Map("effectseries", curves[0], "The effect's posterior mean, in percent signal.", frame_times=times),
        Map("sdseries", curves[1], "The effect's posterior sd, in percent signal.", frame_times=times),
        Map("changez", z, "The evidence that the effect changes during the run, as a one-sided Z score."),
        Map("change", changes.astype(np.int8), "1 where the effect changes, allowing for all voxels tested."),
    ]
    details = {"ChangingVoxels": int(changes.sum()), **details}
    return Fit(posterior, maps, details=details, warnings=[WARNING] if changes.any() else [])
