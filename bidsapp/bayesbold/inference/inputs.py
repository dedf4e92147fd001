"""Gives a model what it says that it needs: an estimate, time series, or Z maps on one lattice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats, Ints
from bayesbold.checks.copies import copied_maps
from bayesbold.checks.smoothness import REFUSE_FWHM
from bayesbold.config.models import ChosenModel, require_mesh_models
from bayesbold.config.steps import InferenceSettings
from bayesbold.dataset.images import Grid
from bayesbold.dataset.runs import natural_order
from bayesbold.domain import Lattice
from bayesbold.errors import DataError, UsageError
from bayesbold.first_level.contrast_data import Z_UNITS, ContrastData
from bayesbold.first_level.fixed_effects import whitened_residuals, z_map
from bayesbold.first_level.refined_series import refined_signal
from bayesbold.first_level.runs import FittedRun
from bayesbold.notices import Notice, issue
from bayesbold.plugin import Estimate, NeedsEstimate, NeedsSeries, NeedsZMaps, RunSeries, Series, ZMaps
from bayesbold.preprocess.anatomy import Anatomy
from bayesbold.preprocess.run_alignment import alignment
from bayesbold.space.surface_output import AnyOutput
from bayesbold.space.warp import values_at

LEAST_OVERLAP = 0.5
Data = Estimate | Series | ZMaps


@dataclass(frozen=True)
class Target:
    """One of the effects that a fit estimates."""

    contrast: ContrastData
    output: AnyOutput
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
    chosen: ChosenModel,
    inputs: Sequence[ContrastData],
    outputs: Sequence[ContrastData],
    settings: InferenceSettings,
) -> FitInput:
    """Prepare a model's data. `outputs` are the inputs themselves, unless the model merges several maps into one."""
    check_inputs(chosen, inputs, settings.allow_smoothed)
    needs = chosen.needs
    if isinstance(needs, NeedsZMaps):
        return _joined_maps(inputs, outputs, settings.align_runs)
    first = inputs[0]
    prior_map = (
        _volume_of(first).read_prior_map() if needs.prior_map and first.anatomy.images.prior_map else None
    )
    targets = [Target(contrast, contrast.anatomy.output, slice(None)) for contrast in outputs]
    if isinstance(needs, NeedsEstimate):
        residuals = None
        if needs.residuals and first.runs:
            residuals = np.concatenate([whitened_residuals(run.fit) for run in first.runs])
        estimate = replace(first.estimate, residuals=residuals, prior_map=prior_map)
        return FitInput(
            estimate,
            targets,
            first.units,
            lambda: replace(estimate, effect=first.nulls.draw()[:, 0].astype(float)),
        )
    names = tuple(contrast.contrast for contrast in inputs)
    runs = {run for contrast in inputs for run in contrast.runs}
    run_series = tuple(
        _series(run, inputs) for run in sorted(runs, key=lambda run: natural_order(run.plan.run.path))
    )
    parcels = _volume_of(first).read_parcels() if needs.parcels else None
    return FitInput(
        Series(_volume_of(first).lattice, run_series, names, prior_map, parcels), targets, first.units
    )


def as_taken_by(chosen: ChosenModel, contrasts: Sequence[ContrastData]) -> list[ContrastData]:
    """The refined data; or the plain ones, for a model whose effect changes over time."""
    if isinstance(chosen.needs, NeedsSeries) and not chosen.needs.constant_effect:
        return [contrast.plain or contrast for contrast in contrasts]
    return list(contrasts)


def check_inputs(chosen: ChosenModel, inputs: Sequence[ContrastData], allow_smoothed: bool) -> None:
    """Refuse data that the model cannot take."""
    needs = chosen.needs
    first = inputs[0]
    if not all(isinstance(contrast.anatomy, Anatomy) for contrast in inputs):
        require_mesh_models([chosen])
    if isinstance(needs, NeedsSeries) and not first.runs:
        raise UsageError(
            f"the model {chosen.name} needs time series with these options, and a Z map has none; run "
            "it on a BIDS dataset"
        )
    if not isinstance(needs, NeedsZMaps):
        return
    for contrast in inputs:
        if needs.learns_noise and not allow_smoothed and contrast.fwhm_voxels > REFUSE_FWHM:
            raise DataError(
                f"{contrast.name}: it looks already smoothed (FWHM {contrast.fwhm_voxels:.1f} voxels; the limit is "
                f"{REFUSE_FWHM}), and {chosen.name} would take its noise for signal; use unsmoothed data, or "
                "insist with --allow-smoothed"
            )
    check_count(chosen.name, needs, len(inputs), first.name)
    for other in inputs[1:]:
        names = f"{first.name} and {other.name}"
        grid = _volume_of(other).grid
        if needs.two_resolutions and not grid.is_coarser_than(_volume_of(first).grid):
            raise DataError(
                f"{names}: {chosen.name} needs the high-resolution map first, and then a coarser one on its own grid"
            )
        if not (needs.two_resolutions or other.runs or grid.matches(_volume_of(first).grid)):
            raise DataError(f"{names}: the maps are on different grids, and {chosen.name} needs one")


def check_count(model: str, needs: NeedsZMaps, count: int, what: str) -> None:
    """Refuse too few or too many maps."""
    if count < needs.fewest or count > (needs.most or count):
        more = "" if needs.most == needs.fewest else f" to {needs.most}" if needs.most else " or more"
        raise UsageError(f"{what}: the model {model} takes {needs.fewest}{more} maps, and there are {count}")


def _volume_of(contrast: ContrastData) -> Anatomy:
    if not isinstance(contrast.anatomy, Anatomy):
        raise UsageError(
            f"{contrast.name}: it lies on a surface, and this model or its prior map needs a volume"
        )
    return contrast.anatomy


def _series(run: FittedRun, contrasts: Sequence[ContrastData]) -> RunSeries:
    names = [contrast.contrast for contrast in contrasts]
    absent = np.full(len(run.design.columns), np.nan)
    return RunSeries(
        signal=refined_signal(run, contrasts),
        autoregression=run.fit.autoregression,
        designs=run.fit.model.designs,
        design_of_voxel=run.fit.model.design_of_voxel,
        columns=run.design.columns,
        column_kinds=run.design.kinds,
        contrasts=np.array(
            [run.contrasts[name].vector if name in run.contrasts else absent for name in names]
        ),
        frame_times=run.design.frame_times,
    )


def _joined_maps(inputs: Sequence[ContrastData], outputs: Sequence[ContrastData], align: bool) -> FitInput:
    """On the voxels that all maps cover. They move by nearest neighbour, since anything else would smooth them."""
    first = _volume_of(inputs[0])
    matrices = []
    sources = []
    for contrast in inputs:
        own = _volume_of(contrast)
        matrix = alignment(first.registrations, own.registrations, contrast.name) if align else None
        matrices.append(np.eye(4) if matrix is None else matrix)
        sources.append(_nearest(first.lattice, first.grid, matrices[-1], own.lattice, own.grid))
    is_shared = np.min(sources, axis=0) >= 0
    smallest_mm3 = min(
        contrast.anatomy.lattice.size * _volume_of(contrast).grid.voxel_volume for contrast in inputs
    )
    if is_shared.sum() * first.grid.voxel_volume < LEAST_OVERLAP * smallest_mm3:
        names = " and ".join(contrast.name for contrast in inputs)
        raise DataError(f"{names}: the maps overlap too little; are they aligned?")
    shared_mask = first.lattice.to_volume(is_shared)
    lattice = Lattice(shared_mask, first.lattice.voxel_size, slice_axis=first.lattice.slice_axis)
    sources = [voxels[is_shared] for voxels in sources]

    def gathered(maps: Sequence[Floats]) -> ZMaps:
        values = [z[voxels] for z, voxels in zip(maps, sources, strict=True)]
        return ZMaps(lattice, np.array(values, np.float32))

    def null_maps() -> ZMaps:
        return gathered([contrast.null_z(number) for number, contrast in enumerate(inputs)])

    targets = []
    for contrast, source, matrix, voxels in zip(outputs, inputs, matrices, sources, strict=False):
        own = _volume_of(source)
        positions = _nearest(own.lattice, own.grid, np.linalg.inv(matrix), lattice, first.grid)
        targets.append(Target(contrast, own.output.through(positions), voxels))
    maps = gathered([z_map(contrast.estimate) for contrast in inputs])
    for copy, original in copied_maps(maps.values).items():
        text = (
            f"{inputs[copy].name} repeats {inputs[original].name}, so their noise counts as agreement and the result "
            "has no error rate. Give each map once."
        )
        issue(Notice("repeated_map", text, voids_error_rate=True))
    return FitInput(maps, targets, Z_UNITS, null_maps)


def _nearest(lattice: Lattice, grid: Grid, matrix: Floats, other: Lattice, other_grid: Grid) -> Ints:
    points = apply_affine(matrix @ grid.affine, lattice.coordinates)
    return values_at(other.to_volume(np.arange(other.size), -1), other_grid, points, order=0, outside=-1)
