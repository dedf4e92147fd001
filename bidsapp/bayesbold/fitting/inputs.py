"""Gives a model what it says that it needs: an estimate, time series, Z maps on one lattice, or a cohort."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesbold.checks.smoothness import REFUSE_FWHM
from bayesbold.config.models import ChosenModel, require_mesh_models
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.errors import DataError, UsageError
from bayesbold.first_level.fixed_effects import whitened_residuals
from bayesbold.first_level.origin import from_runs
from bayesbold.fitting.fit_input import FitInput, Target, volume_anatomy
from bayesbold.fitting.joined_maps import joined_maps
from bayesbold.fitting.series import series_of
from bayesbold.plugin import NeedsCohort, NeedsSeries, NeedsZMaps, Series
from bayesbold.preprocess.volume_anatomy import VolumeAnatomy
from bayesbold.second_level.contrast import FromCohort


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
        return joined_maps(inputs, outputs, settings.align_runs)
    first = inputs[0]
    targets = [Target(contrast, contrast.anatomy.output, slice(None)) for contrast in outputs]
    if isinstance(needs, NeedsCohort):
        assert isinstance(first.origin, FromCohort)
        return FitInput(first.origin.level.cohort.whole(first.origin.term), targets, first.units)
    prior_map = first.anatomy.read_prior_map() if needs.prior_map else None
    if isinstance(needs, NeedsSeries):
        anatomy = volume_anatomy(first)
        parcels = anatomy.read_parcels() if needs.parcels else None
        return FitInput(Series(anatomy.lattice, *series_of(inputs), prior_map, parcels), targets, first.units)
    residuals = None
    if needs.residuals and (origin := from_runs(first)):
        residuals = np.concatenate([whitened_residuals(run.fit) for run in origin.runs])
    estimate = replace(first.estimate, residuals=residuals, prior_map=prior_map)
    return FitInput(
        estimate,
        targets,
        first.units,
        lambda: replace(estimate, effect=first.nulls.first(1)[:, 0].astype(float)),
    )


def check_inputs(chosen: ChosenModel, inputs: Sequence[ContrastData], allow_smoothed: bool) -> None:
    """Refuse data that the model cannot take."""
    needs = chosen.needs
    first = inputs[0]
    if not all(isinstance(contrast.anatomy, VolumeAnatomy) for contrast in inputs):
        require_mesh_models([chosen])
    if isinstance(needs, NeedsSeries) and not from_runs(first):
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
        grid = volume_anatomy(other).grid
        if needs.two_resolutions and not grid.is_coarser_than(volume_anatomy(first).grid):
            raise DataError(
                f"{names}: {chosen.name} needs the high-resolution map first, and then a coarser one on its own grid"
            )
        if not (needs.two_resolutions or from_runs(other) or grid.matches(volume_anatomy(first).grid)):
            raise DataError(f"{names}: the maps are on different grids, and {chosen.name} needs one")


def check_count(model: str, needs: NeedsZMaps, count: int, what: str) -> None:
    """Refuse too few or too many maps."""
    if count < needs.fewest or count > (needs.most or count):
        more = "" if needs.most == needs.fewest else f" to {needs.most}" if needs.most else " or more"
        raise UsageError(f"{what}: the model {model} takes {needs.fewest}{more} maps, and there are {count}")
