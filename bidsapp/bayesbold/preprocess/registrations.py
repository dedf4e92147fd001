"""Relates the world of the fitted grid to others: the T1w image's, and templates'."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.dataset.images import Grid, Volume, grid_of, open_image, read_volume
from bayesbold.dataset.runs import NATIVE, T1W, Preprocessed
from bayesbold.errors import DataError
from bayesbold.in_memory import File
from bayesbold.notices import Notice, collect_notices, issue, warn
from bayesbold.preprocess import normalisation
from bayesbold.preprocess.coregistration import POOR_MATCH, Target, similarity
from bayesbold.preprocess.image_spaces import drawn_on, is_anatomical, is_cut_from, space_in_name
from bayesbold.preprocess.orientation import check_mirroring, checked_orientation
from bayesbold.preprocess.rigid import can_align
from bayesbold.space.hull import Hull
from bayesbold.space.stored_transforms import read_transform
from bayesbold.space.templates import BUNDLED, MNI_CODE, Template, find_template
from bayesbold.space.warp import Warp, box_around, coarsened, corners, values_at, world_points

MOST_MISSED = 0.18
_PICTURE_MM = 2.0
_Points = frozenset[tuple[float, ...]]


@dataclass(frozen=True)
class Registered:
    """A pair of images on one grid, for the report to show."""

    name: str
    image: str
    how: str
    """With the image before it, a sentence such as "The EPI" was "registered rigidly to the T1w image"."""
    moved: Volume
    fixed: Volume


@dataclass(frozen=True)
class T1wImage:
    """In the reference's own space, unless that is native."""

    path: Path
    volume: Volume


def read_t1w(path: Path) -> T1wImage:
    """Values that are not finite become 0."""
    volume = read_volume(path)
    return T1wImage(path, Volume(np.nan_to_num(volume.values, posinf=0, neginf=0), volume.grid))


def read_lesion_mask(path: Path) -> Volume:
    """1 within the lesion and 0 elsewhere, also where the file holds probabilities."""
    volume = read_volume(path)
    inside = np.nan_to_num(volume.values) > 0.5 * min(1.0, float(np.nanmax(volume.values, initial=0)))
    return Volume(inside.astype(np.float32), volume.grid)


@dataclass(eq=False)
class Registrations:
    """Each registration is made once, and repeats its notices to everyone who asks for it."""

    reference: Volume
    brain: Bools
    own: str = NATIVE
    """The space that the reference is in."""
    t1w: T1wImage | None = None
    preprocessed: Preprocessed | None = None
    is_image: bool = True
    """False for a Z map's outline, which cannot be registered."""
    pictures: list[Registered] = field(default_factory=list)
    other_anatomies: Sequence[Path] = ()
    lesion_mask: Path | None = None
    _scans: dict[str, Path] = field(default_factory=dict)
    """Those of them that a user's image was drawn on. Each is a space of its own."""
    _warps: dict[object, tuple[Warp, list[Notice]]] = field(default_factory=dict)
    _target: Target | None = None

    def from_space(self, space: str) -> Warp:
        """From that space's world to the reference's. The MNI152 templates differ too little to register."""
        if space in (NATIVE, self.own) or _are_near(space, self.own):
            return Warp()
        if stored := self._stored_transform(space):
            return self._once(stored, lambda: read_transform(stored, self.reference.grid))
        if space in self._scans:
            return self._once(space, lambda: self._register_scan(self._scans[space]))
        if space == T1W and self.own != NATIVE:
            raise DataError(f"an image in T1w space cannot be brought into {self.own} space")
        if space == T1W:
            return self._once(T1W, self._coregister)
        if not self.is_image:
            raise DataError(
                "a Z map cannot be registered to a template; give a prior map in the map's own space"
            )
        template = _template_of(space)
        return self._once(template.name, lambda: self._normalise(template))

    def _once(self, key: object, register: Callable[[], Warp]) -> Warp:
        if key not in self._warps:
            with collect_notices() as notices:
                warp = register()
            self._warps[key] = (warp, notices)
        warp, notices = self._warps[key]
        issue(*notices)
        return warp

    def _stored_transform(self, space: str) -> Path | None:
        transforms = self.preprocessed.transforms if self.preprocessed else {}
        near = (path for name, path in transforms.items() if _are_near(name, space))
        return transforms.get(space) or next(near, None)

    def from_t1w_image(self) -> Warp:
        """fMRIPrep's T1w image lies in the reference's space already."""
        if self.own == NATIVE:
            return self.from_space(T1W)
        return self._once("aligned", self._check_alignment)

    def _check_alignment(self) -> Warp:
        if self.t1w:
            check_mirroring(self.t1w_target(), self.reference, self.brain)
        return Warp()

    def t1w_target(self) -> Target:
        """The T1w image, prepared once for all registrations to it."""
        assert self.t1w is not None
        self._target = self._target or Target(self.t1w.volume)
        return self._target

    def space_of(self, path: File, grid: Grid) -> str:
        """The space of a user's image. One that cannot be brought to the reference's is refused."""
        space = self._named_space(path, grid)
        if space in (NATIVE, self.own) or _are_near(space, self.own):
            return NATIVE
        if space in self._scans or self._stored_transform(space):
            return space
        if not self.is_image and self.own == NATIVE:
            warn(
                "assumed_space",
                f"{path.name} is in {space} space, and the map names none. They are taken to share their coordinates.",
            )
            return NATIVE
        if not self.is_image or (space == T1W and (self.own != NATIVE or self.t1w is None)):
            way_on = ", or analyse in T1w space with a T1w image" if space == T1W and self.is_image else ""
            raise DataError(
                f"{path}: it is in {space} space, and no registration leads from there to the data's {self.own} "
                f"space; move it there first, and name it so{way_on}"
            )
        name = space.partition(":")[0]
        if space != T1W and (found := _template_of(space).name) != name and not _are_near(found, name):
            raise DataError(
                f"{path}: its template {name} could not be had, and {found} cannot stand in for it"
            )
        return space

    def _named_space(self, path: File, grid: Grid) -> str:
        """By its name, then by its grid, then by its header."""
        if named := space_in_name(path, self.own):
            return named
        if grid.matches(self.reference.grid):
            return NATIVE
        if self.t1w and is_cut_from(grid, self.t1w.volume.grid):
            return T1W if self.own == NATIVE else NATIVE
        native_t1w = self.preprocessed and self.preprocessed.native_t1w
        if native_t1w and is_cut_from(grid, grid_of(open_image(native_t1w), native_t1w.name)):
            return T1W
        if can_align(self.reference.grid) and (scan := drawn_on(grid, self.other_anatomies)):
            self._scans[scan.name] = scan
            return scan.name
        if (
            self.is_image
            and is_anatomical(path)
            and grid.code != MNI_CODE
            and (self.t1w or self.own != NATIVE)
        ):
            warn(
                "assumed_space",
                f"{path.name} has the grid of none of the subject's images, and is taken to be aligned with the T1w "
                "image. If it is, put space-T1w in its name. If it was drawn on another scan, add that to the dataset.",
            )
            return T1W
        if self.is_image and grid.code == MNI_CODE and self.reference.grid.code != MNI_CODE:
            return BUNDLED if self.own in (NATIVE, T1W) or _are_near(self.own, BUNDLED) else NATIVE
        warn(
            "assumed_space",
            f"{path.name} is on another grid and names no space, so it is taken to share the data's world "
            "coordinates. Put space-T1w or space-<template> in its name if it does not.",
        )
        return NATIVE

    def pull(self, volume: Volume, space: str, points: Floats, order: int) -> Array:
        """An image's values at points of the reference's world."""
        own_points = self.from_space(space).inverse(points)
        return values_at(np.nan_to_num(volume.values), volume.grid, own_points, order=order)

    def pull_mask(self, path: File, space: str | None = None) -> Bools:
        """A mask file's non-zero voxels, on the reference's grid."""
        volume, grid = read_volume(path), self.reference.grid
        values = self.pull(volume, space or self.space_of(path, volume.grid), world_points(grid), order=0)
        inside: Bools = values.reshape(grid.shape) != 0
        return inside

    def _coregister(self) -> Warp:
        if self.t1w is None:
            raise DataError("T1w space needs a T1w image, and a BOLD image of five slices or more")
        target = self.t1w_target()
        match = checked_orientation(
            target, self.reference, self.brain, target.register(self.reference, self.brain)
        )
        if match.rival_mm:
            warn(
                "ambiguous_registration",
                f"The EPI fits the T1w image about as well at another position, {match.rival_mm:.0f} mm away, so the "
                "map may lie that far off. Look at the registration before you trust any position.",
            )
        to_t1w = Warp(match.matrix)
        how = "registered rigidly to the T1w image"
        self._check(f"The EPI, {how}", self.reference, self.brain, self.t1w.volume, to_t1w)
        pictures = picture_pair(self.reference, self.brain, self.t1w.volume, to_t1w)
        self.pictures.append(Registered("t1w", "The EPI", how, *pictures))
        return Warp(np.linalg.inv(to_t1w.matrix))

    def _register_scan(self, path: Path) -> Warp:
        """From the world of another anatomical image. The head may have moved between any two scans."""
        scan = read_t1w(path).volume
        how = f"registered rigidly to {path.name}"
        if self.own in (NATIVE, T1W):
            match = Target(scan).register(self.reference, self.brain)
            self._check(f"The EPI, {how}", self.reference, self.brain, scan, Warp(match.matrix))
            pictures = picture_pair(self.reference, self.brain, scan, Warp(match.matrix))
            self.pictures.append(Registered("drawn", "The EPI", how, *pictures))
            return Warp(np.linalg.inv(match.matrix))

        # A run in a template's space has lost the head's own shape, so the way leads through the T1w image.
        native_t1w = self.preprocessed and self.preprocessed.native_t1w
        if not native_t1w:
            raise DataError(
                f"{path}: without fMRIPrep's T1w image, nothing leads from it to {self.own} space"
            )
        from_t1w = self.from_space(T1W)
        t1w = read_t1w(native_t1w).volume
        t1w = coarsened(t1w, box_around(corners(t1w.grid), _PICTURE_MM))
        inside = values_at(
            self.brain.astype(np.int8), self.reference.grid, from_t1w(world_points(t1w.grid)), order=0
        )
        brain = inside.reshape(t1w.grid.shape) > 0
        match = Target(scan).register(t1w, brain)
        self._check(f"The T1w image, {how}", t1w, brain, scan, Warp(match.matrix))
        return replace(from_t1w, matrix=match.matrix @ from_t1w.matrix)

    def _normalise(self, template: Template) -> Warp:
        if not can_align(self.reference.grid):
            raise DataError("a BOLD image of fewer than five slices cannot be registered to a template")
        fixed, brain = template.read()
        if self.t1w:
            image = "The T1w image"
            how = f"registered nonlinearly to {template.name}"
            moving = self.t1w.volume
            lesion = self._lesion_in_t1w()
            how += ", with the lesion masked" * bool(lesion)
            warp = _normalised_t1w(self.t1w.path, self.t1w.path.stat().st_mtime_ns, template, lesion)
            self._check(f"{image}, {how}", fixed, brain, moving, warp)
        else:
            warn(
                "no_t1w",
                f"There is no T1w image, so the EPI is registered directly to {template.name}, by an affine "
                "alone. Positions may be off by a centimetre or more.",
            )
            image = "The EPI"
            how = f"registered affinely to {template.name}"
            moving = Volume(self.reference.values * self.brain, self.reference.grid)
            warp = Warp(normalisation.register_outlines(fixed.grid, brain, moving.grid, self.brain))
        self.pictures.append(Registered("template", image, how, *picture_pair(fixed, brain, moving, warp)))
        warp = warp.then(self.from_t1w_image().matrix) if self.t1w else warp
        # A warp can match intensities well and still pull the skull in. The EPI's outline shows that.
        points = warp(apply_affine(fixed.grid.affine, np.argwhere(brain)[::7]))
        covered = values_at(self.brain.astype(np.int8), self.reference.grid, points, order=0, outside=-1)
        if (missed := np.sum(covered == 0) / max(np.sum(covered >= 0), 1)) > MOST_MISSED:
            warn(
                "poor_registration",
                f"{missed:.0%} of {template.name}'s brain within the field of view falls outside the EPI's. "
                "Look at the registration before you trust any position.",
            )
        return warp

    def _lesion_in_t1w(self) -> _Points:
        """To the millimetre. A lesion that was drawn on a template has no place there before the registration."""
        if self.lesion_mask is None:
            return frozenset()
        lesion = read_lesion_mask(self.lesion_mask)
        space = self.space_of(self.lesion_mask, lesion.grid)
        if space not in (NATIVE, T1W, *self._scans):
            return frozenset()
        points = self.from_space(space)(apply_affine(lesion.grid.affine, np.argwhere(lesion.values)))
        return frozenset(map(tuple, self.from_t1w_image().inverse(points).round().tolist()))

    @staticmethod
    def _check(description: str, fixed: Volume, brain: Bools, moving: Volume, warp: Warp) -> None:
        if similarity(fixed, brain, moving, warp) < POOR_MATCH:
            warn(
                "poor_registration",
                f"{description}, matches it poorly. Look at the registration before you trust any position.",
            )


def _template_of(space: str) -> Template:
    """One MNI152 template may stand in for another without a word, where it only places a user's image."""
    with collect_notices() as notices:
        template = find_template(space)
    if not _are_near(template.name, space):
        issue(*notices)
    return template


def _are_near(space: str, other: str) -> bool:
    return space.startswith("MNI152") and other.startswith("MNI152")


def picture_pair(fixed: Volume, brain: Bools, moving: Volume, warp: Warp) -> tuple[Volume, Volume]:
    """The moved image and the fixed one, on one grid and without the face."""
    grid = box_around(apply_affine(fixed.grid.affine, np.argwhere(brain)), _PICTURE_MM, 8.0)
    head = Hull.without_face(brain, fixed.grid)
    return head.cut(coarsened(moving, grid, warp)), head.cut(coarsened(fixed, grid))


@functools.lru_cache(maxsize=1)
def _normalised_t1w(path: Path, _modified: int, template: Template, lesion: _Points) -> Warp:
    """A subject's tasks share it."""
    return normalisation.register_nonlinearly(
        *template.read(), read_t1w(path).volume, np.reshape(list(lesion), (-1, 3))
    )
