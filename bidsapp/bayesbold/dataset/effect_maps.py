"""Subjects' effect maps, ours or another software's, and which subject and session each belongs to."""

import functools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bayesbold.arrays import Float32s
from bayesbold.dataset.images import Grid, Volume, grid_of, open_image, stream_volumes, volume_of
from bayesbold.dataset.runs import natural_order
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.names import is_surface_file, pair_hemispheres
from bayesbold.dataset.surfaces.values import SurfaceValues, open_surface, require_same_mesh
from bayesbold.dataset.tables import read_table
from bayesbold.dataset.zmaps import GIFTI_KINDS, chosen_index, chosen_volume, declared_kind
from bayesbold.errors import DataError, UsageError
from bayesbold.in_memory import File
from bayesbold.notices import warn
from bayesbold.text import listed

_STATISTICS = r"(^|_)([ztf]stat\d|spm[TF]_|stat-[ztFp]_)"
_VARIANCES = r"(^|_)(varcope\d|stat-variance_|effect_variance)"


@dataclass(frozen=True)
class EffectMap:
    """An estimate, and its variance if that is known. Each is a `File`, or `SurfaceValues`."""

    name: str
    effect: Any
    variance: Any = None
    weight: float = 1.0
    """In its subject's contrast of sessions."""
    volume: str | None = None
    is_stacked: bool = False
    """Whether the files hold one volume for each subject."""
    plain: "EffectMap | None" = None
    """For one of our refined estimates, the plain one beside it."""

    @property
    def paths(self) -> list[Path]:
        """Of every file that is read."""
        if isinstance(self.effect, SurfaceValues):
            files = [path for own in (self.effect, self.variance) if own for path in own.paths]
            return [path for path in files if isinstance(path, Path)]
        images = [_opened(each) for each in (self.effect, self.variance) if isinstance(each, Path)]
        return [
            Path(file.filename)
            for each in images
            for file in each.file_map.values()
            if Path(file.filename).exists()
        ]

    def grid(self) -> Grid:
        """From the header."""
        return grid_of(_opened(self.effect), self.name)

    def read(self) -> tuple[Volume, Volume | None]:
        """Both are NaN where there are no data: FSL and AFNI write 0 there, and SPM NaN."""
        image = self._opened(self.effect)
        index = chosen_volume(image, self.name, self.volume)
        effect = volume_of(image, self.name, index)
        variance = (
            None if self.variance is None else self._variance(effect.grid, index if self.is_stacked else None)
        )
        values, variances = self._checked(effect.values, variance, declared_kind(image, index)[0])
        return Volume(values, effect.grid), None if variances is None else Volume(variances, effect.grid)

    def read_on_surface(self, layout: Grayordinates) -> tuple[Float32s, Float32s | None]:
        """Likewise, as images of that layout."""
        index = chosen_index(self.effect.map_count, [], self.name, self.volume)
        effect = layout.taken_from(self.effect.read_map(index), self.effect.layout)
        variance = None
        if self.variance is not None:
            require_same_mesh(self._variance_name, self.variance.layout, self.name, self.effect.layout)
            own_index = index if self.variance.map_count == self.effect.map_count else 0
            variance = layout.taken_from(self.variance.read_map(own_index), self.variance.layout)
        return self._checked(effect, variance, GIFTI_KINDS.get(self.effect.intent))

    def _checked(
        self, effect: Float32s, variance: Float32s | None, kind: str | None
    ) -> tuple[Float32s, Float32s | None]:
        if kind not in (None, "effect") or re.search(_STATISTICS, Path(self.name).name):
            warn(
                "map_of_another_kind",
                f"{self.name} looks like a statistic, not an effect. Give maps such as cope1 or con_0001.",
            )
        has_data = np.isfinite(effect) & (effect != 0)
        if variance is not None:
            if (variance < 0).sum() > 0.01 * (variance > 0).sum():
                raise DataError(f"{self._variance_name}: it has negative values, so it is no variance")
            has_data = np.isfinite(effect) & np.isfinite(variance) & (variance > 0)
            variance = np.where(has_data, variance, np.nan)
        if not has_data.any():
            raise DataError(f"{self.name}: the map is empty: every voxel is 0 or not finite")
        return np.where(has_data, effect, np.nan), variance

    @property
    def _variance_name(self) -> str:
        if isinstance(self.variance, SurfaceValues):
            return str(self.variance.paths[0])
        return str(self.variance)

    def _opened(self, source: Any) -> Any:
        return _loaded(source, source.stat().st_mtime_ns) if self.is_stacked else _opened(source)

    def _variance(self, grid: Grid, index: int | None) -> Float32s:
        variance = volume_of(self._opened(self.variance), self._variance_name, index)
        if not variance.grid.matches(grid):
            raise DataError(f"{self._variance_name}: its grid differs from that of {self.name}")
        return variance.values


@dataclass(frozen=True)
class SubjectMaps:
    """A subject's effect is the weighted sum of its maps."""

    label: str
    maps: Sequence[EffectMap]
    underlay: Path | None = None
    """Of one of our own results. On a surface, it is the first hemisphere's mesh."""

    @property
    def is_on_surface(self) -> bool:
        return isinstance(self.maps[0].effect, SurfaceValues)

    @property
    def name(self) -> str:
        """For messages and tables: the file's, where that names no subject."""
        return (
            f"sub-{self.label}"
            if f"sub-{self.label}" in str(Path(self.maps[0].name).absolute())
            else self.maps[0].name
        )


def _opened(source: Any) -> Any:
    return open_image(source, older_formats=True)


@functools.lru_cache(maxsize=2)
def _loaded(path: Path, _modified: int) -> Any:
    """A compressed file would be inflated from its start for every volume."""
    image = _opened(path)
    return nib.Nifti1Image(np.stack(list(stream_volumes(path)), axis=-1), image.affine, image.header)


def source_of(paths: Sequence[File]) -> File | SurfaceValues:
    """What an `EffectMap` takes for one file, or for the files of two hemispheres."""
    return open_surface(paths) if is_surface_file(paths[0]) else paths[0]


def _map_count(source: Any) -> int:
    return source.map_count if isinstance(source, SurfaceValues) else int(np.prod(_opened(source).shape[3:]))


def is_stack(effects: Sequence[Path], volume: str | None) -> bool:
    """Whether all subjects' maps are the volumes of one file, as FSL's randomise and nilearn take them."""
    if volume is not None or len(pair_hemispheres(effects)) != 1:
        return False
    if is_surface_file(effects[0]):
        return open_surface(effects).map_count > 1
    image = _opened(effects[0])
    return isinstance(image, nib.Nifti1Image) and image.ndim == 4 and image.shape[3] > 1


def stacked_files(
    paths: Sequence[Path], variances: Sequence[Path], table: Path | None
) -> dict[str, dict[str, EffectMap]]:
    """As `pair_files`, for a stack. Volumes have no names, so they take those of the table's rows in their order."""
    effects = paths[0]
    stack = source_of(paths)
    count = _map_count(stack)
    variance = source_of(variances) if variances else None
    if variances and (len(pair_hemispheres(variances)) > 1 or _map_count(variance) != count):
        raise UsageError(
            f"{effects}: it holds {count} maps, so their variances must be one file of as many volumes"
        )
    labels = [f"map{number}" for number in range(1, count + 1)]
    if table:
        cells = read_table(table, required=("participant_id",)).texts("participant_id")
        labels = [cell.removeprefix("sub-") for cell in cells]
        if not len(labels) == len(set(labels)) == count:
            raise DataError(
                f"{table}: it must have one row for each of the {count} volumes of {effects.name}"
            )
        warn(
            "joined_by_order",
            f"The volumes of {effects.name} name no subjects, so they are taken in the order of the rows of "
            f"{table.name}. Check that order.",
        )
    return {
        label: {
            "": EffectMap(f"{effects}, volume {index}", stack, variance, volume=str(index), is_stacked=True)
        }
        for index, label in enumerate(labels)
    }


def entity_in_path(path: Path, key: str) -> str | None:
    """From the file's name, or else from the nearest folder that has it."""
    found = re.findall(rf"(?:^|[/_.]){key}-([A-Za-z0-9+]+)", path.absolute().as_posix())
    return found[-1] if found else None


def pair_files(
    effect_paths: Sequence[Path], variance_paths: Sequence[Path], volume: str | None
) -> dict[str, dict[str, EffectMap]]:
    """By subject and session. Where the paths name no subjects, variances follow the effects' order."""
    # A map's first file stands for both of its hemispheres.
    effect_files = pair_hemispheres(effect_paths)
    variance_files = pair_hemispheres(variance_paths)
    sources = {files[0]: source_of(files) for files in (*effect_files, *variance_files)}
    effects = [files[0] for files in effect_files]
    variances = [files[0] for files in variance_files]
    if len({isinstance(source, Path) for source in sources.values()}) > 1:
        raise UsageError(f"{listed(sources)}: some lie on a surface and some are volumes; give one kind")
    if wrong := [path for path in effects if re.search(_VARIANCES, path.name)]:
        raise UsageError(f"{wrong[0]}: by its name it is a variance; give those after --variances")
    if variances and len(variances) != len(effects):
        raise UsageError(
            f"there are {len(effects)} effect maps and {len(variances)} variances; give one for each"
        )
    keys, variance_keys = _keys(effects), _keys(variances)
    if not (are_named := all(subject for subject, _ in keys)):
        if any(subject for subject, _ in keys):
            unnamed = effects[[subject for subject, _ in keys].index("")]
            raise UsageError(
                f"{unnamed}: there is no sub-<label> in its name or path, as there is in the others"
            )
        keys = [(f"map{number}", "") for number in range(1, len(effects) + 1)]
    is_matched = are_named and all(subject for subject, _ in variance_keys)
    by_key = dict(zip(variance_keys if is_matched else keys, variances, strict=False))
    subjects: dict[str, dict[str, EffectMap]] = defaultdict(dict)
    for (subject, session), path in zip(keys, effects, strict=True):
        if earlier := subjects[subject].get(session):
            raise UsageError(
                f"{earlier.name} and {path} are both of sub-{subject}; give one map for each subject"
            )
        if variances and (subject, session) not in by_key:
            raise UsageError(f"{path}: none of the variances is of its subject and session")
        variance = sources[by_key[subject, session]] if variances else None
        subjects[subject][session] = EffectMap(str(path), sources[path], variance, volume=volume)
    if len({path.resolve() for path in effects}) < len(effects):
        raise UsageError("one effect map is given twice")
    return {label: subjects[label] for label in sorted(subjects, key=natural_order)}


def _keys(paths: Sequence[Path]) -> list[tuple[str, str]]:
    return [(entity_in_path(path, "sub") or "", entity_in_path(path, "ses") or "") for path in paths]


def contrast_sessions(
    subjects: Mapping[str, Mapping[str, Sequence[EffectMap]]], weights: Mapping[str, float], name: str
) -> dict[str, list[EffectMap]]:
    """Each subject's maps with the weights of their sessions. A subject that lacks one is left out, by name."""
    whole = {label: own for label, own in subjects.items() if set(weights) <= set(own)}
    if not whole:
        present = listed(sorted({session or "none" for own in subjects.values() for session in own}))
        raise DataError(f"{name}: no subject has all of the sessions {listed(weights)}; there are {present}")
    if lacking := [f"sub-{label}" for label in subjects if label not in whole]:
        warn(
            "missing_session",
            f"One of the sessions {listed(weights)} is missing for {listed(lacking)}; the group goes without.",
        )
    return {
        label: [
            replace(each, weight=weight / len(own[session]))
            for session, weight in weights.items()
            for each in own[session]
        ]
        for label, own in whole.items()
    }
