"""A task's memory, estimated from its headers so that too large a job is refused before it starts."""

from collections.abc import Sequence

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.design.plan import TaskPlan
from bayesbold.errors import DataError
from bayesbold.plugin import NeedsSeries
from bayesbold.preprocess.reference import FIRST_VOLUMES
from bayesbold.resources import usable_memory_mb

PROGRAM_MB = 350
BRAIN_SHARE = 0.35
"""Of the field of view; the mask is not known yet."""
_BYTES_PER_CHAIN_AND_VOXEL = 600
_SERIES_COPIES_PER_CHAIN = 6
_REFINEMENT_MAPS = 300


def estimate_mb(task: TaskPlan, models: Sequence[ChosenModel], config: Config) -> int:
    """The peak, in megabytes."""
    grid_voxels = max(np.prod(run.layout.shape, dtype=float) for run in task.runs)
    volumes = [run.timing.volumes for run in task.runs]
    copies = 1 + _SERIES_COPIES_PER_CHAIN * config.sampler.chains * any(
        isinstance(each.needs, NeedsSeries) for each in models
    )
    per_voxel = 4 * (sum(volumes) + copies * max(volumes) + config.null_maps.count)
    if config.design.is_refined:
        per_voxel += 4 * (2 * max(volumes) + config.null_maps.count + _REFINEMENT_MAPS)
    per_voxel += _BYTES_PER_CHAIN_AND_VOXEL * config.sampler.chains
    share = 1.0 if task.runs[0].surface_files else BRAIN_SHARE
    return PROGRAM_MB + int(grid_voxels * (4 * FIRST_VOLUMES + share * per_voxel) / 2**20)


def check_memory(task: TaskPlan, models: Sequence[ChosenModel], config: Config) -> None:
    """Raise `DataError` if the task would pass the limit."""
    needed, limit = estimate_mb(task, models, config), config.execution.mem_mb or usable_memory_mb()
    if needed > limit:
        raise DataError(
            f"{task.runs[0].run.path}: the analysis needs about {needed:,} MB of memory, and the limit is "
            f"{limit:,} MB; raise --mem-mb, or use --per-run"
        )
