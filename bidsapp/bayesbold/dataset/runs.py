"""A run's files, and the naming and inheritance rules of BIDS."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesbold.dataset.annex import is_unfetched
from bayesbold.errors import InvalidBidsError
from bayesbold.in_memory import File
from bayesbold.text import listed, read_json, read_text

Entities = Mapping[str, str]
NATIVE, T1W = "native", "T1w"
RUN_SPACES = (NATIVE, "orig", "func", "boldref", "run")
"""Names for the space in which a run was acquired."""
T1W_SPACES = (T1W, "anat")
_INDICES = ("run", "echo")


@dataclass(frozen=True)
class ImageFile:
    """An image, such as one echo's, and the JSON files that apply to it."""

    path: Path
    sidecars: tuple[Path, ...]
    """From the top of the dataset down."""
    given: tuple[File, ...] = ()
    """What a program has handed over, of which `path` is then only the name. GIFTI has one for each hemisphere."""

    def metadata(self) -> dict[str, Any]:
        return {key: value for sidecar in self.sidecars for key, value in read_json(sidecar).items()}


@dataclass(frozen=True)
class Fieldmap:
    """The images from which a run's field is found."""

    kind: str
    """`phasediff`, `phases`, `fieldmap` or `epi`."""
    images: tuple[ImageFile, ...]
    magnitude: Path | None

    @property
    def files(self) -> list[Path]:
        own = [path for each in self.images for path in (each.path, *each.sidecars)]
        return [*own, *filter(None, [self.magnitude])]


@dataclass(frozen=True)
class Preprocessed:
    """What fMRIPrep made of a run, beside its BOLD."""

    space: Entities
    """`space`, `cohort`, `res` and `den`; empty for the run's own space."""
    mask: Path | None
    confounds: Path | None
    grey_matter: Path | None
    native_t1w: Path | None = None
    """Its grid tells an image that was drawn on the anatomy."""
    transforms: Mapping[str, Path] = field(default_factory=dict)
    """By the name of another space, the transform that brings its images into the run's."""
    surface_paths: tuple[Path, ...] = ()
    """The run's CIFTI file, or its GIFTI files. Empty for a volume."""


@dataclass(frozen=True)
class Run:
    """The files of one BOLD run."""

    entities: Entities
    echoes: tuple[ImageFile, ...]
    events: Path | None
    anatomy: Path | None
    """A T1w image; fMRIPrep's, in the BOLD's space, if the run is preprocessed."""
    preprocessed: Preprocessed | None = None
    fieldmap: Fieldmap | None = None
    t1w_candidates: tuple[Path, ...] = ()
    """The selected T1w images, of which `anatomy` is one."""
    other_anatomies: tuple[Path, ...] = ()
    """The subject's raw anatomical images, of any contrast or session. A mask may have been drawn on one."""

    @property
    def name(self) -> str:
        return join_entities(self.entities)

    @property
    def path(self) -> Path:
        return self.echoes[0].path

    @property
    def images(self) -> tuple[File, ...]:
        """What holds the first echo's values: one image, or a GIFTI file for each hemisphere."""
        surface_paths = self.preprocessed.surface_paths if self.preprocessed else ()
        return self.echoes[0].given or surface_paths or (self.path,)

    @property
    def is_rest(self) -> bool:
        """By its name, if it has no events file or one with a header alone."""
        if not self.entities.get("task", "").lower().startswith("rest"):
            return False
        return self.events is None or (
            not is_unfetched(self.events) and "\n" not in read_text(self.events).strip()
        )

    @property
    def files(self) -> list[Path]:
        """All that its fit reads."""
        extra = [self.preprocessed.mask, self.preprocessed.confounds] if self.preprocessed else []
        extra += self.preprocessed.surface_paths if self.preprocessed else ()
        own = [path for echo in self.echoes for path in (echo.path, *echo.sidecars)]
        of_field = self.fieldmap.files if self.fieldmap else []
        return list(dict.fromkeys(path for path in (*own, self.events, *extra, *of_field) if path))


def parse_entities(path: File) -> dict[str, str]:
    """The `key-value` pairs of a file's name, in their order."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def join_entities(entities: Entities) -> str:
    """As they stand in a file's name."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def without(entities: Entities, *keys: str) -> dict[str, str]:
    """A copy that lacks these keys."""
    return {key: value for key, value in entities.items() if key not in keys}


def comparable(entities: Entities) -> dict[str, str]:
    """`run-01` and `run-1` are one run."""
    return {
        key: str(int(value)) if key in _INDICES and value.isdecimal() else value
        for key, value in entities.items()
    }


def natural_order(name: object) -> list[str]:
    """A sort key that puts run 10 after run 9."""
    return [part.zfill(12) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


def inherited(root: Path, path: Path, ending: str) -> tuple[Path, ...]:
    """The files named `*_<ending>` that apply to `path`, from the least specific to the most."""
    own = comparable(parse_entities(path)).items()
    found: list[Path] = []
    for folder in reversed(path.relative_to(root).parents):
        candidates = visible([*(root / folder).glob(f"*_{ending}"), *(root / folder).glob(ending)])
        level = [each for each in candidates if comparable(parse_entities(each)).items() <= own]
        level.sort(key=lambda each: len(parse_entities(each)))
        if len({len(parse_entities(each)) for each in level}) < len(level):
            raise InvalidBidsError(f"{path}: {listed(each.name for each in level)} apply to it equally")
        found += level
    return tuple(found)


def visible(paths: Iterable[Path]) -> list[Path]:
    """Without clutter such as `._*`, in natural order."""
    return sorted((path for path in paths if not path.name.startswith(".")), key=natural_order)
