"""Brings several Z maps onto one lattice, for the models that take them together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Floats, Ints
from bayesbold.config.models import ChosenModel
from bayesbold.dataset.images import Grid
from bayesbold.design.combine import z_map
from bayesbold.errors import DataError, UsageError
from bayesbold.plugin import NeedsZMaps, ZMaps
from bayesbold.preprocess.warp import values_at
from bayesbold.sampler import Lattice
from bayesbold.workflow.question import Question
from bayesbold.workflow.solve import Problem

Z_UNITS = "Z units"
LEAST_OVERLAP = 0.5
LEAST_RESOLUTION_RATIO = 1.2


@dataclass(frozen=True)
class Placed:
    question: Question
    grid: Grid
    from_first: Floats
    """From the first map's world to this one's."""

    @property
    def lattice(self) -> Lattice:
        return self.question.estimate.lattice


def takes_several_maps(chosen: ChosenModel) -> bool:
    return isinstance(needs := chosen.needs, NeedsZMaps) and needs.most != 1


def check_count(chosen: ChosenModel, needs: NeedsZMaps, count: int, what: str) -> None:
    if count < needs.fewest or count > (needs.most or count):
        wanted = (
            f"{needs.fewest}"
            if needs.most == needs.fewest
            else f"{needs.fewest} to {needs.most}"
            if needs.most
            else f"{needs.fewest} or more"
        )
        raise UsageError(f"{what}: the model {chosen.name} takes {wanted} maps, and there are {count}")


def joint_problem(maps: Sequence[Placed], targets: Sequence[Question]) -> tuple[Problem, list[Ints]]:
    """The problem on the voxels that all maps cover, and the place in its lattice of each map's own voxels.

    Maps move by nearest neighbour, since any other interpolation would smooth them.
    """
    first = maps[0]
    sources = np.array(
        [_nearest(first.lattice, first.grid, each.from_first, each.lattice, each.grid) for each in maps]
    )
    shared = sources.min(axis=0) >= 0
    if (
        shared.sum()
        < LEAST_OVERLAP
        * min(each.lattice.size * each.grid.voxel_volume for each in maps)
        / first.grid.voxel_volume
    ):
        raise DataError(
            f"{' and '.join(each.question.name for each in maps)}: the maps overlap too little; are they aligned?"
        )
    lattice = Lattice(
        first.lattice.to_volume(shared), first.lattice.voxel_size, slice_axis=first.lattice.slice_axis
    )

    def gathered(own_values: Sequence[Floats]) -> ZMaps:
        return ZMaps(
            lattice,
            np.array(
                [values[at] for values, at in zip(own_values, sources[:, shared], strict=True)], np.float32
            ),
        )

    problem = Problem(
        gathered([z_map(each.question.estimate) for each in maps]),
        targets,
        Z_UNITS,
        make_noise=lambda: gathered([each.question.null_z(number) for number, each in enumerate(maps)]),
        sources=list(sources[: len(targets), shared]),
    )
    return problem, [
        _nearest(each.lattice, each.grid, np.linalg.inv(each.from_first), lattice, first.grid)
        for each in maps
    ]


def _nearest(lattice: Lattice, grid: Grid, matrix: Floats, other: Lattice, other_grid: Grid) -> Ints:
    points = apply_affine(matrix @ grid.affine, lattice.coordinates)
    return values_at(other.to_volume(np.arange(other.size), -1), other_grid, points, order=0, outside=-1)
