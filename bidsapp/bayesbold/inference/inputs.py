"""Gives a model what it says that it needs: an estimate, time series, or Z maps on one lattice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats, Ints
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Grid
from bayesbold.dataset.runs import natural_order
from bayesbold.design.combine import whitened_residuals, z_map
from bayesbold.design.contrast_data import Z_UNITS, ContrastData
from bayesbold.design.first_level import FittedRun
from bayesbold.errors import DataError, UsageError
from bayesbold.plugin import Estimate, NeedsEstimate, NeedsSeries, NeedsZMaps, RunSeries, Series, ZMaps
from bayesbold.preprocess.smoothness import REFUSE_FWHM
from bayesbold.preprocess.task import alignment
from bayesbold.sampler import Lattice
from bayesbold.space.output import OutputSpace
from bayesbold.space.warp import values_at

LEAST_OVERLAP = 0.5
Data = Estimate | Series | ZMaps


@dataclass(frozen=True)
class Target:
    """One of the effects that a fit estimates."""

    contrast: ContrastData
    output: OutputSpace
    """For values on the lattice of the fit."""
    voxels: Ints | slice
    """Where the fitted voxels lie in the contrast's own lattice."""


@dataclass(frozen=True)
class FitInput:
    """The data of one fit."""

    data: Data
    targets: Sequence[Target]
    units: str
    null_data: Callable[[], Data] | None = None
    """Data like these, with no signal."""


def fit_input(
    chosen: ChosenModel, inputs: Sequence[ContrastData], outputs: Sequence[ContrastData], config: Config
) -> FitInput:
    """`outputs` are the inputs themselves, unless the model merges several maps into one effect."""
    needs, first = chosen.needs, inputs[0]
    check_inputs(chosen, inputs, config)
    if isinstance(needs, NeedsZMaps):
        return _joined_maps(inputs, outputs, config)
    prior_map = first.anatomy.read_prior_map(config) if needs.prior_map else None
    targets = [Target(each, each.anatomy.output, slice(None)) for each in outputs]
    if isinstance(needs, NeedsEstimate):
        parts = [whitened_residuals(run.fit) for run in first.runs if needs.residuals]
        estimate = replace(
            first.estimate, residuals=np.concatenate(parts) if parts else None, prior_map=prior_map
        )
        return FitInput(
            estimate,
            targets,
            first.units,
            lambda: replace(estimate, effect=first.nulls.draw()[:, 0].astype(float)),
        )
    names = tuple(each.contrast for each in inputs)
    runs = sorted(
        {run for each in inputs for run in each.runs}, key=lambda run: natural_order(run.plan.run.path)
    )
    parcels = first.anatomy.read_parcels(config) if needs.parcels else None
    series = Series(
        first.anatomy.lattice, tuple(_series(run, names) for run in runs), names, prior_map, parcels
    )
    return FitInput(series, targets, first.units)


def check_inputs(chosen: ChosenModel, inputs: Sequence[ContrastData], config: Config) -> None:
    """Refuse data that the model cannot take."""
    needs = chosen.needs
    if isinstance(needs, NeedsSeries) and not inputs[0].runs:
        raise UsageError(
            f"the model {chosen.name} needs time series with these options, and a Z map has none; run "
            "it on a BIDS dataset"
        )
    if not isinstance(needs, NeedsZMaps):
        return
    for each in inputs if needs.learns_noise and not config.allow_smoothed else ():
        if each.fwhm_voxels > REFUSE_FWHM:
            raise DataError(
                f"{each.name}: it looks already smoothed (FWHM {each.fwhm_voxels:.1f} voxels; the limit is "
                f"{REFUSE_FWHM}), and {chosen.name} would take its noise for signal; use unsmoothed data, or "
                "insist with --allow-smoothed"
            )
    first = inputs[0]
    check_count(chosen.name, needs, len(inputs), first.name)
    for other in inputs[1:]:
        names, grid = f"{first.name} and {other.name}", other.anatomy.grid
        if needs.two_resolutions and not grid.is_coarser_than(first.anatomy.grid):
            raise DataError(
                f"{names}: {chosen.name} needs the high-resolution map first, and then a coarser one on its own grid"
            )
        if not (needs.two_resolutions or other.runs or grid.matches(first.anatomy.grid)):
            raise DataError(f"{names}: the maps are on different grids, and {chosen.name} needs one")


def check_count(model: str, needs: NeedsZMaps, count: int, what: str) -> None:
    """Refuse too few or too many maps."""
    if count < needs.fewest or count > (needs.most or count):
        more = "" if needs.most == needs.fewest else f" to {needs.most}" if needs.most else " or more"
        raise UsageError(f"{what}: the model {model} takes {needs.fewest}{more} maps, and there are {count}")


def _series(run: FittedRun, contrasts: Sequence[str]) -> RunSeries:
    absent = np.full(len(run.design.columns), np.nan)
    return RunSeries(
        signal=run.fit.model.signal,
        autoregression=run.fit.autoregression,
        designs=run.fit.model.designs,
        design_of_voxel=run.fit.model.design_of_voxel,
        columns=run.design.columns,
        column_kinds=run.design.kinds,
        contrasts=np.array(
            [run.contrasts[name].vector if name in run.contrasts else absent for name in contrasts]
        ),
        frame_times=run.design.frame_times,
    )


def _joined_maps(inputs: Sequence[ContrastData], outputs: Sequence[ContrastData], config: Config) -> FitInput:
    """On the voxels that all maps cover. They move by nearest neighbour, since anything else would smooth them."""
    first, places = inputs[0].anatomy, [each.anatomy for each in inputs]
    found = [alignment(first.registrations, each.anatomy.registrations, each.name, config) for each in inputs]
    matrices = [np.eye(4) if matrix is None else matrix for matrix in found]
    pairs = list(zip(places, matrices, strict=True))
    sources = np.array(
        [_nearest(first.lattice, first.grid, matrix, own.lattice, own.grid) for own, matrix in pairs]
    )
    shared = sources.min(axis=0) >= 0
    smallest_mm3 = min(own.lattice.size * own.grid.voxel_volume for own in places)
    if shared.sum() * first.grid.voxel_volume < LEAST_OVERLAP * smallest_mm3:
        raise DataError(
            f"{' and '.join(each.name for each in inputs)}: the maps overlap too little; are they aligned?"
        )
    lattice = Lattice(
        first.lattice.to_volume(shared), first.lattice.voxel_size, slice_axis=first.lattice.slice_axis
    )

    def gathered(maps: Sequence[Floats]) -> ZMaps:
        return ZMaps(
            lattice,
            np.array([each[at] for each, at in zip(maps, sources[:, shared], strict=True)], np.float32),
        )

    targets = []
    for contrast, (own, matrix), voxels in zip(outputs, pairs, sources[:, shared], strict=False):
        positions = _nearest(own.lattice, own.grid, np.linalg.inv(matrix), lattice, first.grid)
        targets.append(Target(contrast, own.output.through(positions), voxels))
    data = gathered([z_map(each.estimate) for each in inputs])
    return FitInput(
        data, targets, Z_UNITS, lambda: gathered([each.null_z(n) for n, each in enumerate(inputs)])
    )


def _nearest(lattice: Lattice, grid: Grid, matrix: Floats, other: Lattice, other_grid: Grid) -> Ints:
    points = apply_affine(matrix @ grid.affine, lattice.coordinates)
    return values_at(other.to_volume(np.arange(other.size), -1), other_grid, points, order=0, outside=-1)
