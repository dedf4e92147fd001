"""Finds the field map that BIDS links to a run, and reads how an EPI was encoded."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesbold.arrays import Floats
from bayesbold.dataset import annex
from bayesbold.dataset.images import Grid
from bayesbold.dataset.runs import (
    Fieldmap,
    ImageFile,
    Run,
    inherited,
    join_entities,
    parse_entities,
    visible,
    without,
)
from bayesbold.errors import DataError
from bayesbold.notices import note, warn
from bayesbold.text import listed

WAY_ON = "mend the dataset, or go without distortion correction with --ignore fieldmaps"
LONGEST_READOUT = 0.5
PARALLEL = 0.966
"""The cosine of 15 degrees."""
READOUT_KEYS = (
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "EstimatedEffectiveEchoSpacing",
)
"""The best first. For a Philips scanner, dcm2niix writes only the estimates."""
_KINDS = {"phasediff": "phasediff", "phase1": "phases", "phase2": "phases", "fieldmap": "fieldmap"}
_DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
_PREFERENCE = ("epi", "phasediff", "phases", "fieldmap")


@dataclass(frozen=True)
class Encoding:
    """A field of f Hz moves signal by f × `seconds` voxels along `axis`."""

    axis: int
    seconds: float
    """The total readout time; negative for i-, j- and k-."""


def refusal(path: Path, cause: str) -> DataError:
    """For a field map that cannot be used."""
    return DataError(f"{path}: {cause}; {WAY_ON}")


def stated_seconds(file: ImageFile, key: str) -> float:
    """An echo or readout time from the sidecars."""
    value = file.metadata().get(key)
    if value is None:
        raise refusal(file.path, f"no sidecar gives its {key}")
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < LONGEST_READOUT:
        raise refusal(file.path, f"its {key} is {value!r}, which is no time in seconds")
    return float(value)


def read_encoding(file: ImageFile, grid: Grid) -> Encoding:
    """Nothing is guessed: a wrong sign would double the distortion."""
    metadata = file.metadata()
    if (direction := metadata.get("PhaseEncodingDirection")) is None:
        cause = "no sidecar gives its PhaseEncodingDirection"
        if (known := metadata.get("PhaseEncodingAxis")) in ("i", "j", "k"):
            cause += f"; PhaseEncodingAxis lacks the polarity, so state whether it is {known} or {known}-"
        raise refusal(file.path, cause)
    if direction not in _DIRECTIONS:
        raise refusal(
            file.path, f"its PhaseEncodingDirection is {direction!r}, not i, j or k with an optional -"
        )
    axis = "ijk".index(direction[0])
    key = next((key for key in READOUT_KEYS if key in metadata), READOUT_KEYS[0])
    seconds = stated_seconds(file, key) * (grid.shape[axis] - 1 if key.endswith("Spacing") else 1)
    if seconds >= LONGEST_READOUT:
        raise refusal(file.path, f"its {key} is no time in seconds")
    if key.startswith("Estimated"):
        note(
            "estimated_readout_time",
            f"{file.path.name} has only an {key}, which is used. The report shows whether the correction helps.",
        )
    return Encoding(axis, -seconds if direction.endswith("-") else seconds)


def encoding_direction(file: ImageFile, grid: Grid) -> Floats | None:
    """The unit vector in the world along which a positive field moves the signal; None if no sidecar says."""
    direction = file.metadata().get("PhaseEncodingDirection")
    if direction not in _DIRECTIONS:
        return None
    axis = "ijk".index(direction[0])
    unit: Floats = grid.affine[:3, axis] / grid.voxel_size[axis]
    return -unit if direction.endswith("-") else unit


def find_fieldmap(root: Path, run: Run) -> Fieldmap | None:
    """By the run's `B0FieldSource`, or else by `IntendedFor`. Of several, the run's own session's comes first."""
    subject = root / f"sub-{run.entities['sub']}"
    fieldmaps = _images(root, subject, "fmap", [*_KINDS, "epi"])
    linked = []
    if sources := _names(run.echoes[0].metadata().get("B0FieldSource")):
        every = [*fieldmaps, *_images(root, subject, "func", ["sbref", "bold"])]
        named = (
            [each for each in every if name in _names(each.metadata().get("B0FieldIdentifier"))]
            for name in sources
        )
        linked = next(filter(None, named), [])
    own = {_stem(echo.path.name) for echo in run.echoes}
    linked = linked or [
        each for each in fieldmaps if own & set(map(_stem, _names(each.metadata().get("IntendedFor"))))
    ]
    if not linked:
        if sources:
            warn(
                "unlinked_field_map",
                f"{run.name}: no image has the B0FieldIdentifier {listed(sources)}, so distortion is not corrected.",
            )
        elif fieldmaps:
            warn(
                "unlinked_field_map",
                f"{run.name}: no field map names it in IntendedFor, so distortion is not corrected.",
            )
        return None
    groups = defaultdict(list)
    for each in linked:
        kind, entities = _KINDS.get(_suffix(each.path), "epi"), parse_entities(each.path)
        series = "" if kind == "epi" else join_entities(without(entities, "part"))
        groups[
            entities.get("ses") != run.entities.get("ses"),
            _PREFERENCE.index(kind),
            entities.get("ses"),
            series,
        ].append(each)
    key = min(groups, key=lambda each: each[:2])
    kind, images = _PREFERENCE[key[1]], groups[key]
    return Fieldmap(kind, tuple(images), None if kind == "epi" else _magnitude(images[0].path))


def _images(root: Path, subject: Path, folder: str, suffixes: Sequence[str]) -> list[ImageFile]:
    paths = visible([*subject.glob(f"{folder}/*.nii*"), *subject.glob(f"ses-*/{folder}/*.nii*")])
    files = [
        ImageFile(path, inherited(root, path, f"{suffix}.json"))
        for suffix in suffixes
        for path in paths
        if _suffix(path) == suffix and (suffix in _KINDS or parse_entities(path).get("part", "mag") == "mag")
    ]
    annex.fetch(root, [sidecar for each in files for sidecar in each.sidecars])
    return files


def _magnitude(path: Path) -> Path | None:
    start = path.name.rpartition("_")[0]
    return next(iter(visible(path.parent.glob(f"{start}_magnitude*.nii*"))), None)


def _names(value: Any) -> list[str]:
    return [] if value is None else [str(each) for each in (value if isinstance(value, list) else [value])]


def _stem(link: str) -> str:
    """A file's name is unique in a dataset, whether a URI or a path from the subject's folder leads to it."""
    return link.replace("\\", "/").rpartition("/")[2].partition(".nii")[0]


def _suffix(path: Path) -> str:
    return _stem(path.name).rpartition("_")[2]
