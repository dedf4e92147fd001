"""The subjects' classical results that a group analysis starts from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Grid, Volume, read_volume
from bayesbold.dataset.index import is_selected
from bayesbold.dataset.runs import join_entities, parse_entities, visible, without
from bayesbold.derivatives.store import read_sidecar
from bayesbold.errors import DataError, MissingInputError
from bayesbold.preprocess.spaces import NATIVE, RUN_SPACES, T1W
from bayesbold.preprocess.warp import resample

SPARE_SUBJECTS = 3
"""Beyond the design's columns, at a voxel."""
_OWN_SPACES = (*RUN_SPACES, T1W, "anat")


@dataclass(frozen=True)
class SubjectResult:
    marker: Path
    sidecar: dict[str, Any]

    @property
    def subject(self) -> str:
        return parse_entities(self.marker)["sub"]

    def path(self, stat: str) -> Path:
        return self.marker.with_name(
            self.marker.name.replace("_stat-effect_", f"_stat-{stat}_").replace(".json", ".nii.gz")
        )

    def underlay(self) -> Volume:
        preparation = read_sidecar(self.marker.with_name(self.sidecar["Preparation"]["File"]))
        return read_volume(self.marker.parent / preparation["Underlay"], [])


def find_results(out_dir: Path, subjects: Sequence[str], config: Config) -> dict[str, list[SubjectResult]]:
    """Results in a template's space with runs combined, under the entities that they share."""
    found = defaultdict(list)
    for subject in subjects:
        for marker in visible((out_dir / f"sub-{subject}").glob("**/*_stat-effect_desc-glm_statmap.json")):
            entities = parse_entities(marker)
            if (
                is_selected(entities, config)
                and entities.get("space", NATIVE) not in _OWN_SPACES
                and "run" not in entities
            ):
                result = SubjectResult(marker, read_sidecar(marker))
                if not config.contrasts or result.sidecar["Contrast"]["Name"] in config.contrasts:
                    found[join_entities(without(entities, "sub", "stat", "desc"))].append(result)
    if not found:
        raise MissingInputError(
            f"{out_dir}: it has no selected results in a template's space; first run the participant level "
            "with --space TEMPLATE, and without --per-run"
        )
    # The participant level may have fallen back to another template than the one that was asked for.
    in_space = {stem: each for stem, each in found.items() if f"_space-{config.space.split(':')[0]}_" in stem}
    return in_space or dict(found)


def survey(
    results: Sequence[SubjectResult], design: Floats, least_share: float
) -> tuple[Grid, Bools, Floats, Volume]:
    """The grid, the voxels that can be fitted, how many subjects cover each voxel, and the mean underlay."""
    grid = read_volume(results[0].path("variance"), []).grid
    scaled = design / np.sqrt(np.mean(design**2, axis=0))
    grams, underlay = (
        np.zeros((*grid.shape, design.shape[1], design.shape[1]), np.float32),
        np.zeros(grid.shape, np.float32),
    )
    for result, row in zip(results, scaled, strict=True):
        variance = read_volume(result.path("variance"), [])
        if not variance.grid.matches(grid):
            raise DataError(
                f"{result.path('variance')}: its grid differs from that of {results[0].path('variance').name}"
            )
        if result.sidecar["Contrast"]["Weights"] != results[0].sidecar["Contrast"]["Weights"]:
            raise DataError(
                f"{result.marker}: its contrast has other weights than the same name in {results[0].marker.name}"
            )
        grams[variance.values > 0] += np.outer(row, row)
        picture = result.underlay()
        underlay += (picture if picture.grid.matches(grid) else resample(picture, grid)).values
    coverage = grams[..., 0, 0]
    mask = coverage >= max(least_share * len(results), design.shape[1] + SPARE_SUBJECTS)
    mask[mask] = np.linalg.eigvalsh(grams[mask])[:, 0] > 1e-3
    if not mask.any():
        raise DataError(f"{results[0].marker.name}: no voxel is covered by enough subjects")
    return grid, mask, coverage, Volume(underlay, grid)
