"""Writes one target's maps and tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Array
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.decide.clusters import cluster_table
from bayesbold.decide.laterality import laterality_table
from bayesbold.derivatives.files import json_bytes, nifti_bytes, tsv_bytes
from bayesbold.derivatives.store import FileSet, stamped
from bayesbold.design.combine import z_map
from bayesbold.errors import BayesBoldError
from bayesbold.plugin import Estimate, Map, Table
from bayesbold.workflow.scene import Scene
from bayesbold.workflow.solve import Outcome

GLM = "glm"
_DECISION_INPUTS = ("decision", "z", "effect", "variance")


@dataclass(frozen=True)
class Destination:
    folder: Path
    stem: str
    """The entities before `contrast`."""
    contrast: str | None
    model: str
    fingerprint: str
    condition_labels: Mapping[str, str] = field(default_factory=dict)

    def name(self, middle: str, ending: str, contrast: str | None = None) -> str:
        label = contrast or self.contrast
        parts = [self.stem, label and f"contrast-{label}", middle, f"desc-{self.model}", ending]
        return "_".join(part for part in parts if part)

    @property
    def files(self) -> FileSet:
        return FileSet(self.folder / self.name("stat-effect", "statmap.json"), self.fingerprint)


def recorded_options(config: Config) -> dict[str, Any]:
    """Without the selection and the way of running, which change no result."""
    return config.model_dump(
        mode="json", exclude={"execution", "participant_label", "session_label", "task", "models"}
    )


def model_settings(chosen: ChosenModel, config: Config) -> list[object]:
    """What a model's result depends on beside its data. Defaults are left out, so a new key changes nothing."""
    sections = (chosen.options, config.sampler, config.decision)
    prior_map = config.prior_map if getattr(chosen.needs, "prior_map", False) else None
    return [*(each.model_dump(exclude_defaults=True, mode="json") for each in sections), prior_map]


def classical_outcome(estimate: Estimate, units: str) -> Outcome:
    maps = [
        Map("effect", estimate.effect, f"Unsmoothed least-squares estimate, in {units}."),
        Map("variance", estimate.variance, f"Squared standard error, in squared {units}."),
        Map("z", z_map(estimate), "The normal deviate with the tail probability of the t statistic."),
    ]
    sidecar: dict[str, Any] = {"Model": {"Name": GLM}, "EffectUnits": units, "Converged": True}
    if not estimate.noise_is_known:
        sidecar["DegreesOfFreedom"] = np.median(estimate.degrees_of_freedom)
    return Outcome(maps, [], sidecar, [])


def placed_tables(outcome: Outcome, scene: Scene) -> list[Table]:
    """The model's tables with world positions, and the cluster and laterality tables."""
    tables = [_with_world(table, scene) for table in outcome.tables]
    if "Decision" not in outcome.sidecar:
        return tables
    volumes = {each.stat: scene.volume(each.values) for each in outcome.maps if each.stat in _DECISION_INPUTS}
    clusters = cluster_table(volumes, scene.grid, scene.lesion, scene.atlas)
    tables.append(
        Table("clusters", "Clusters of marked voxels, with the effect's 95% interval at each peak.", clusters)
    )
    if scene.midline is not None:
        inside = scene.positions >= 0
        rightwards = (
            apply_affine(scene.grid.affine, np.argwhere(inside)) @ scene.midline[:3] + scene.midline[3]
        )
        laterality = laterality_table(volumes["z"][inside], volumes["decision"][inside], rightwards)
        tables.append(Table("laterality", "(left − right) / (left + right), of voxel counts.", laterality))
    return tables


def full_sidecar(outcome: Outcome, scene: Scene, context: Mapping[str, Any]) -> dict[str, Any]:
    sidecar = {**context, **outcome.sidecar}
    sidecar["Warnings"] = list(dict.fromkeys([*outcome.warnings, *context["Warnings"]]))
    if "Decision" in sidecar:
        labels = scene.volume(next(each.values for each in outcome.maps if each.stat == "decision"))
        counts = {"Active": int((labels > 0).sum()), "Deactivated": int((labels < 0).sum())}
        sidecar["Decision"] = {**sidecar["Decision"], **counts, "Voxels": int((scene.positions >= 0).sum())}
        if "NoiseVoxels" in sidecar["Decision"]:
            share = sidecar["Decision"]["NoiseVoxels"] / outcome.maps[0].values.size
            sidecar["Decision"]["NoiseVoxels"] = round(share * sidecar["Decision"]["Voxels"])
    return sidecar


def write_outcome(
    outcome: Outcome, scene: Scene, destination: Destination, context: Mapping[str, Any]
) -> dict[str, Any]:
    """`context` holds the sidecar's entries that the fit does not know, such as `Sources`. Returns the sidecar."""
    sidecar, tables = full_sidecar(outcome, scene, context), placed_tables(outcome, scene)
    stems = [
        destination.name(
            f"stat-{each.stat}", "statmap", each.condition and destination.condition_labels[each.condition]
        )
        for each in outcome.maps
    ]
    table_names = [destination.name("", f"{table.name}.tsv") for table in tables]
    is_plain = all(
        label.isascii() and label.isalnum()
        for label in [*(m.stat for m in outcome.maps), *(t.name for t in tables)]
    )
    if not is_plain or len({*stems, *table_names}) < len(stems) + len(tables):
        raise BayesBoldError(
            f"the model {destination.model} must give its maps and tables distinct names of letters and digits"
        )
    maps = [
        {
            "Stat": each.stat,
            "Condition": each.condition,
            "Description": each.description,
            "File": f"{stem}.nii.gz",
        }
        for each, stem in zip(outcome.maps, stems, strict=True)
    ]
    index = [
        {"Name": each.name, "Description": each.description, "File": name}
        for each, name in zip(tables, table_names, strict=True)
    ]

    def files() -> Iterator[tuple[str, bytes]]:
        for each, stem in zip(outcome.maps, stems, strict=True):
            yield f"{stem}.nii.gz", nifti_bytes(scene.volume(each.values), scene.grid, each.frame_times)
            if each.stat != "effect":
                yield f"{stem}.json", json_bytes(stamped({"Description": each.description, **sidecar}))
        for table, name in zip(tables, table_names, strict=True):
            yield name, tsv_bytes(table.columns)

    destination.files.write(
        files(), {"Description": maps[0]["Description"], **sidecar, "Maps": maps, "Tables": index}
    )
    return sidecar


def _with_world(table: Table, scene: Scene) -> Table:
    if table.position is None:
        return table
    world: Array = scene.world(
        np.array([table.columns[name] for name in table.position], float).T.reshape(-1, 3)
    )
    return Table(
        table.name, table.description, {**table.columns, **dict(zip("xyz", world.T.tolist(), strict=True))}
    )
