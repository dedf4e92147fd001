"""The settings that each step takes. `Config` hands them out, so that a step's signature says what can change it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bayesbold.config.sections import DecisionConfig, DesignConfig, SamplerConfig
from bayesbold.in_memory import File


@dataclass(frozen=True)
class Selection:
    """Which files of a dataset are taken."""

    participant_label: Sequence[str]
    session_label: Sequence[str]
    task: Sequence[str]
    bids_filter_file: Path | None
    derivatives: Path | None
    ignore: Sequence[str]


@dataclass(frozen=True)
class SideImages:
    """The images that the user gives beside the data."""

    mask: File | None
    lesion_mask: Path | None
    atlas: Path | None
    laterality_regions: Sequence[str]
    prior_map: Literal["gm"] | Path | None
    template: str | None
    """The one whose grey matter stands for the prior map `gm`. None takes the bundled one."""
    meshes: Sequence[File] = ()


@dataclass(frozen=True)
class Preprocessing:
    """How runs are read, corrected and placed."""

    derivatives: Path | None
    space: str
    ignore: Sequence[str]
    dummy_scans: int | None
    censor_outliers: bool
    images: SideImages
    threads: int
    surface_format: str = "auto"


@dataclass(frozen=True)
class Planning:
    """What is estimated, and from which runs together."""

    design: DesignConfig
    contrasts: Mapping[str, str]
    per_run: bool
    combine: Sequence[str]
    preprocessing: Preprocessing


@dataclass(frozen=True)
class NullSettings:
    """How many null maps are made, and from which seed."""

    count: int
    seed: int


@dataclass(frozen=True)
class InferenceSettings:
    """How a model is fitted and thresholded."""

    decision: DecisionConfig
    sampler: SamplerConfig
    allow_smoothed: bool
    align_runs: bool
    """Whether the maps that a model joins are first aligned with each other."""
    threads: int
    first_model: str
    """Its map is the main one."""

    @property
    def null_maps(self) -> NullSettings:
        return NullSettings(self.decision.null_map_count(), self.sampler.random_seed)
