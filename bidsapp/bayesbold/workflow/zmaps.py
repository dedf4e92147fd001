"""Fits a model to Z maps that other software made."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Volume, volume_of
from bayesbold.design.glm import t_to_z
from bayesbold.errors import DataError, UsageError
from bayesbold.plugin import NeedsEstimate, NeedsSeries, NeedsZMaps
from bayesbold.preprocess.side_images import read_prior_map
from bayesbold.preprocess.smoothness import fwhm_voxels, neighbour_correlations, smoothness_warnings
from bayesbold.preprocess.spaces import NATIVE, Spaces
from bayesbold.preprocess.warp import values_at
from bayesbold.sampler import Lattice
from bayesbold.workflow.joining import (
    LEAST_RESOLUTION_RATIO,
    Z_UNITS,
    Placed,
    check_count,
    joint_problem,
    takes_several_maps,
)
from bayesbold.workflow.question import Question, simulated_nulls, z_estimate
from bayesbold.workflow.scene import Scene, build_scene
from bayesbold.workflow.solve import OnProgress, Outcome, Problem, check_unsmoothed, solve

_T_TEST_INTENT = 3


@dataclass(frozen=True)
class ZMap:
    question: Question
    spaces: Spaces
    scene: Scene

    @property
    def placed(self) -> Placed:
        return Placed(self.question, self.scene.grid, np.eye(4))


def load_map(
    image: Any, name: str, mask: tuple[str, Volume] | None, dof: float | None, config: Config
) -> ZMap:
    warnings: list[str] = []
    volume = volume_of(image, name, warnings)
    inside = np.isfinite(volume.values) & (volume.values != 0)
    if mask:
        points = apply_affine(volume.grid.affine, np.argwhere(inside))
        inside[inside] = values_at(np.nan_to_num(mask[1].values), mask[1].grid, points, order=0) != 0
    if not inside.any():
        raise DataError(
            f"{mask[0]}: the mask is empty where {name} has data"
            if mask
            else f"{name}: the map is empty: every voxel is 0 or not finite"
        )
    lattice = Lattice(inside, volume.grid.voxel_size)
    z = _as_z(lattice.from_volume(volume.values), image, name, dof, warnings)
    if z.size < 2 or not z.std():
        raise DataError(f"{name}: the map has one value only, so it is no Z map")
    if np.abs(z).min() > 1 or z.min() > 0:
        warnings.append(
            f"{Path(name).name} has no negative values, or none near 0. If it is thresholded, or no Z "
            "map, these results mean nothing."
        )
    smoothness = fwhm_voxels(neighbour_correlations(lattice, z[None]))
    question = Question(
        name=name,
        estimate=z_estimate(lattice, z),
        make_nulls=lambda: simulated_nulls(
            lattice, z, config.decision.surrogates, config.sampler.random_seed
        ),
        null_source="simulated noise of the map's own smoothness (an approximation)",
        fwhm_voxels=smoothness,
        is_approximate=True,
    )
    warnings += smoothness_warnings(smoothness, Path(name).name)
    spaces = Spaces(Volume(inside.astype(np.float32), volume.grid), inside, warnings=warnings, is_image=False)
    return ZMap(question, spaces, build_scene(lattice, spaces, NATIVE, config))


def _as_z(values: Floats, image: Any, name: str, dof: float | None, warnings: list[str]) -> Floats:
    """SPM states a t map's degrees of freedom in the header's description; others use NIfTI's intent."""
    header = image.header
    stated = re.search(r"SPM\{T_\[([0-9.]+)\]", str(header["descrip"]))
    is_t = int(header["intent_code"]) == _T_TEST_INTENT
    if dof is None and (stated or (is_t and header["intent_p1"] > 0)):
        dof = float(stated[1] if stated else header["intent_p1"])
        warnings.append(
            f"{Path(name).name} is a t map with {dof:g} degrees of freedom by its header, and is converted to Z."
        )
    if dof is None and (is_t or re.search(r"(^|_)(tstat\d|spmT_|stat-t_)", Path(name).name)):
        raise UsageError(f"{name}: it looks like a t map; give its degrees of freedom with --dof")
    if dof is not None and not 0 < dof < np.inf:
        raise UsageError(f"the degrees of freedom must be a positive number, not {dof}")
    return values if dof is None else t_to_z(values, dof)


def check_maps(chosen: ChosenModel, maps: Sequence[ZMap], config: Config) -> None:
    needs, first = chosen.needs, maps[0]
    if isinstance(needs, NeedsSeries):
        raise UsageError(
            f"the model {chosen.name} needs time series with these options, and a Z map has none; run "
            "it on a BIDS dataset"
        )
    check_unsmoothed(chosen, [each.question for each in maps], config)
    if not isinstance(needs, NeedsZMaps) or needs.most == 1:
        return
    check_count(chosen, needs, len(maps), first.question.name)
    for other in maps[1:]:
        names = f"{first.question.name} and {other.question.name}"
        if not needs.two_resolutions and not other.scene.grid.matches(first.scene.grid):
            raise DataError(f"{names}: the maps are on different grids, and {chosen.name} needs one")
        if (
            needs.two_resolutions
            and other.scene.grid.voxel_volume < LEAST_RESOLUTION_RATIO * first.scene.grid.voxel_volume
        ):
            raise DataError(
                f"{names}: {chosen.name} needs the high-resolution map first, and then a coarser one on its own grid"
            )


def target_numbers(chosen: ChosenModel, count: int) -> list[list[int]]:
    """For each fit, the maps that get a result."""
    needs = chosen.needs
    if not isinstance(needs, NeedsZMaps) or needs.most == 1:
        return [[number] for number in range(count)]
    return [[0] if needs.one_target or needs.two_resolutions else list(range(count))]


def solve_maps(
    chosen: ChosenModel,
    maps: Sequence[ZMap],
    numbers: list[int],
    config: Config,
    on_progress: OnProgress = None,
) -> Iterator[tuple[int, Outcome, Scene]]:
    """One of the fits of `target_numbers`."""
    needs, first = chosen.needs, maps[numbers[0]]
    if isinstance(needs, NeedsEstimate):
        question = first.question
        prior_map = (
            read_prior_map(config.prior_map, first.spaces, question.estimate.lattice)
            if needs.prior_map and config.prior_map
            else None
        )
        estimate = replace(question.estimate, prior_map=prior_map)
        problem = Problem(estimate, [question], Z_UNITS, lambda: replace(estimate, effect=question.null_z(0)))
        scenes = [first.scene]
    else:
        inputs = maps if takes_several_maps(chosen) else [first]
        problem, positions = joint_problem(
            [each.placed for each in inputs], [maps[number].question for number in numbers]
        )
        scenes = [maps[number].scene.through(own) for number, own in zip(numbers, positions, strict=False)]
    yield from zip(numbers, solve(chosen, problem, config, on_progress), scenes, strict=True)
