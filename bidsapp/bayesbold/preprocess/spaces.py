"""The worlds that a task's grid can be related to: the T1w image's, and templates'. Each is found when first used."""

import functools
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.dataset.runs import parse_entities
from bayesbold.errors import DataError
from bayesbold.preprocess import registration
from bayesbold.preprocess.coregistration import register_rigidly, similarity
from bayesbold.preprocess.rigid import can_align
from bayesbold.preprocess.templates import Template, find_template
from bayesbold.preprocess.warp import Warp, box_around, coarsened, values_at, world_points
from bayesbold.sampler import Lattice

NATIVE, T1W = "native", "T1w"
RUN_SPACES = (NATIVE, "orig", "func", "boldref", "run")
"""Names for the space in which a run was acquired."""
POOR_SIMILARITY = 0.2
MOST_MISSED = 0.18
_PICTURE_MM = 2.0


@dataclass(frozen=True)
class Registered:
    """A pair of images on one grid, for the report to show."""

    name: str
    description: str
    moved: Volume
    fixed: Volume


@dataclass
class Spaces:
    reference: Volume
    brain: Bools
    own: str = NATIVE
    """The space that the reference is in."""
    anatomy_path: Path | None = None
    """In the reference's own space, unless that is native."""
    warnings: list[str] = field(default_factory=list)
    registrations: list[Registered] = field(default_factory=list)
    is_image: bool = True
    """False for a Z map's outline, which cannot be registered."""
    _warps: dict[str, Warp] = field(default_factory=dict)

    @functools.cached_property
    def anatomy(self) -> Volume | None:
        if self.anatomy_path is None or not can_align(self.reference.grid):
            return None
        volume = read_volume(self.anatomy_path, self.warnings)
        return Volume(np.nan_to_num(volume.values, posinf=0, neginf=0), volume.grid)

    @functools.cached_property
    def from_anatomy(self) -> Warp:
        if self.own != NATIVE:
            return Warp()
        if self.anatomy is None:
            raise DataError("T1w space needs a T1w image, and a BOLD image of five slices or more")
        to_anatomy = Warp(register_rigidly(self.reference, self.brain, self.anatomy))
        self._record(
            "t1w",
            "The EPI, registered rigidly to the T1w image",
            self.reference,
            self.brain,
            self.anatomy,
            to_anatomy,
        )
        return Warp(np.linalg.inv(to_anatomy.matrix))

    def from_space(self, space: str) -> Warp:
        """From that space's world to the reference's. The MNI152 templates differ too little to register."""
        if space in (NATIVE, self.own) or (space.startswith("MNI") and self.own.startswith("MNI")):
            return Warp()
        if space == T1W:
            if self.own != NATIVE:
                raise DataError(f"an image in T1w space cannot be brought into fMRIPrep's {self.own} space")
            return self.from_anatomy
        if not self.is_image:
            raise DataError(
                "a Z map cannot be registered to a template; give a prior map in the map's own space"
            )
        template, warning = find_template(space)
        self.warnings += [warning] if warning and warning not in self.warnings else []
        if template.name not in self._warps:
            self._warps[template.name] = self._normalise(template)
        return self._warps[template.name]

    def space_of(self, path: Path, grid: Grid) -> str:
        """A user's image names its space as `space-` or `tpl-`, or shares the T1w's grid, or is in the BOLD's."""
        entities = parse_entities(path) if self.is_image else {}
        named = entities.get("space") or entities.get("tpl")
        if named:
            return NATIVE if named in RUN_SPACES else T1W if named == "anat" else named
        if self.own != NATIVE or grid.matches(self.reference.grid):
            return NATIVE
        if self.anatomy is not None and grid.matches(self.anatomy.grid):
            return T1W
        if self.is_image and grid.code == 4 and self.reference.grid.code != 4:  # NIfTI's code for MNI152
            return "MNI152NLin2009aSym"
        self.warnings.append(
            f"{path.name} is on another grid and names no space, so it is taken to share the BOLD image's world "
            "coordinates. Put space-T1w or space-<template> in its name if it does not."
        )
        return NATIVE

    def points_of(self, lattice: Lattice) -> Floats:
        points: Floats = apply_affine(self.reference.grid.affine, lattice.coordinates)
        return points

    def pull(self, volume: Volume, space: str, points: Floats, order: int) -> Array:
        """An image's values at points of the reference's world."""
        return values_at(
            np.nan_to_num(volume.values), volume.grid, self.from_space(space).inverse(points), order=order
        )

    def pull_mask(self, path: Path, space: str | None = None) -> Bools:
        volume, grid = read_volume(path, self.warnings), self.reference.grid
        values = self.pull(volume, space or self.space_of(path, volume.grid), world_points(grid), order=0)
        inside: Bools = values.reshape(grid.shape) != 0
        return inside

    def _normalise(self, template: Template) -> Warp:
        if not can_align(self.reference.grid):
            raise DataError("a BOLD image of fewer than five slices cannot be registered to a template")
        fixed, brain = template.read()
        warp = self._register(template, fixed, brain)
        # A warp can match intensities well and still pull the skull in. The EPI's outline shows that.
        points = warp(apply_affine(fixed.grid.affine, np.argwhere(brain)[::7]))
        covered = values_at(self.brain.astype(np.int8), self.reference.grid, points, order=0, outside=-1)
        if (missed := np.sum(covered == 0) / max(np.sum(covered >= 0), 1)) > MOST_MISSED:
            self.warnings.append(
                f"{missed:.0%} of {template.name}'s brain within the field of view falls outside the EPI's. "
                "Look at the registration before you trust any position."
            )
        return warp

    def _register(self, template: Template, fixed: Volume, brain: Bools) -> Warp:
        if self.anatomy is None or self.anatomy_path is None:
            self.warnings.append(
                f"There is no T1w image, so the EPI is registered directly to {template.name}, by an affine "
                "alone. Positions may be off by a centimetre or more."
            )
            epi = Volume(self.reference.values * self.brain, self.reference.grid)
            warp = Warp(registration.register_outlines(fixed.grid, brain, epi.grid, self.brain))
            self._record(
                "template",
                f"The EPI, registered affinely to {template.name}",
                fixed,
                brain,
                epi,
                warp,
                by_detail=False,
            )
            return warp
        warp = _normalised_anatomy(self.anatomy_path, self.anatomy_path.stat().st_mtime_ns, template)
        self._record(
            "template",
            f"The T1w image, registered nonlinearly to {template.name}",
            fixed,
            brain,
            self.anatomy,
            warp,
        )
        return warp.then(self.from_anatomy.matrix)

    def _record(
        self,
        name: str,
        description: str,
        fixed: Volume,
        brain: Bools,
        moving: Volume,
        warp: Warp,
        *,
        by_detail: bool = True,
    ) -> None:
        if by_detail and similarity(fixed, brain, moving, warp) < POOR_SIMILARITY:
            self.warnings.append(
                f"{description}, matches it poorly. Look at the registration before you trust any position."
            )
        grid = box_around(apply_affine(fixed.grid.affine, np.argwhere(brain)), _PICTURE_MM, 8.0)
        self.registrations.append(
            Registered(name, description, coarsened(moving, grid, warp), coarsened(fixed, grid))
        )


@functools.lru_cache(maxsize=1)
def _normalised_anatomy(path: Path, _modified: int, template: Template) -> Warp:
    """A subject's tasks share it."""
    volume = read_volume(path, [])
    return registration.register_nonlinearly(
        *template.read(), Volume(np.nan_to_num(volume.values), volume.grid)
    )
