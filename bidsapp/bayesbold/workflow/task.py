"""A task's data, prepared when first needed, and the files that describe that preparation."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.files import json_bytes, tsv_bytes
from bayesbold.derivatives.store import FileSet, all_finished, fingerprint, stamped
from bayesbold.design import surrogates
from bayesbold.design.combine import combine, whitened_residuals
from bayesbold.plugin import Estimate, NeedsEstimate, NeedsSeries, RunSeries, Series
from bayesbold.preprocess.side_images import atlas_table, read_labels, read_prior_map
from bayesbold.preprocess.spaces import NATIVE, T1W
from bayesbold.preprocess.templates import BUNDLED
from bayesbold.workflow.plan import Contrast, RunPlan, TaskPlan
from bayesbold.workflow.prepare import PreparedTask, corrects_motion, prepare_task
from bayesbold.workflow.question import Question
from bayesbold.workflow.results import recorded_options
from bayesbold.workflow.run_fit import PreparedRun
from bayesbold.workflow.scene import Scene, build_scene, scene_files
from bayesbold.workflow.solve import thread_count

log = logging.getLogger("bayesbold")


@dataclass(eq=False)
class Task:
    plan: TaskPlan
    config: Config
    output: Output
    _last_question: dict[tuple[str, tuple[int, ...]], Question] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return self.output.folder(self.plan.entities)

    @cached_property
    def prepared(self) -> PreparedTask:
        log.info("%s: preparing %d run(s)", self.plan.name, len(self.plan.runs))
        return prepare_task(self.plan, self.config, thread_count(self.config))

    @cached_property
    def scene(self) -> Scene:
        space = NATIVE if self.plan.runs[0].run.preprocessed else self.config.space
        return build_scene(self.prepared.lattice, self.prepared.spaces, space, self.config)

    @cached_property
    def files(self) -> FileSet:
        """Its fingerprint covers everything that comes before a contrast and a model."""
        config, atlas = self.config, self.config.atlas
        names = atlas_table(atlas) if atlas and atlas_table(atlas).exists() else None
        images = [self.plan.runs[0].run.anatomy, config.mask, config.lesion_mask, atlas, names]
        runs = [self._run_files(run).fingerprint for run in self.plan.runs]
        return FileSet(
            self.folder / f"{self.plan.stem()}_desc-brain_mask.json",
            fingerprint(runs, images, self.plan.space),
        )

    def file_sets(self) -> list[FileSet]:
        return [*(self._run_files(run) for run in self.plan.runs), self.files]

    def question(self, contrast: Contrast, numbers: Sequence[int]) -> Question:
        """The last one is kept, since a contrast's models come one after another and its null maps are large."""
        key = (contrast.name, tuple(numbers))
        if key not in self._last_question:
            self._last_question = {
                key: self._ask(contrast, [self.prepared.runs[number] for number in numbers])
            }
        return self._last_question[key]

    def estimate(self, contrast: Contrast, needs: NeedsEstimate, numbers: Sequence[int] = ()) -> Estimate:
        numbers = numbers or self.plan.runs_with(contrast)
        residuals = [
            whitened_residuals(self.prepared.runs[number].fit) for number in numbers if needs.residuals
        ]
        return replace(
            self.question(contrast, numbers).estimate,
            residuals=np.concatenate(residuals) if residuals else None,
            prior_map=self.prior_map if needs.prior_map else None,
        )

    def series(self, contrasts: Sequence[Contrast], numbers: Sequence[int], needs: NeedsSeries) -> Series:
        return Series(
            lattice=self.prepared.lattice,
            runs=tuple(_run_series(self.prepared.runs[number], contrasts) for number in numbers),
            contrast_names=tuple(contrast.name for contrast in contrasts),
            prior_map=self.prior_map if needs.prior_map else None,
            parcels=self._parcels if needs.parcels else None,
        )

    def context(self, contrast: Contrast, numbers: Sequence[int]) -> dict[str, Any]:
        """The entries of a result's sidecar that do not come from its model."""
        return {
            "Contrast": {
                "Name": contrast.name,
                "Expression": contrast.expression,
                "Weights": contrast.weights,
            },
            "Sources": [
                self.output.uri(path) for number in numbers for path in self.plan.runs[number].run.files
            ],
            "Runs": [self.plan.runs[number].run.name for number in numbers],
            "Preparation": {"File": self.files.marker.name, "Fingerprint": self.files.fingerprint},
            "Options": recorded_options(self.config),
            "Seed": self.config.sampler.random_seed,
            "Warnings": self.prepared.warnings,
        }

    def write_preparation(self) -> None:
        """Writes only the sets that are not there yet."""
        if all_finished(self.file_sets(), self.config.execution.overwrite):
            return
        prepared, scene = self.prepared, self.scene
        self.output.describe()
        for run in prepared.runs:
            if not self._run_files(run.plan).is_finished(overwrite=True):
                self._write_run(run)
        entries, files = scene_files(
            scene, prepared.spaces, self.plan.stem(), "../figures", self._about_space()
        )
        anatomy = [prepared.spaces.anatomy_path] if prepared.spaces.anatomy_path else []
        entries |= {
            "Sources": [
                self.output.uri(path) for path in (*(run.run.path for run in self.plan.runs), *anatomy)
            ],
            "Designs": [self._run_files(run).marker.name for run in self.plan.runs],
            "FittedVoxels": prepared.lattice.size,
            "ExcludedVoxels": prepared.excluded_voxels,
            "LoneVoxels": prepared.lattice.lone_voxels,
            "NoiseFwhmVoxels": max(run.fwhm_voxels for run in prepared.runs),
            "Space": self.plan.space.get("space", NATIVE),
            "Resampled": bool(self.plan.space) and not self.plan.runs[0].run.preprocessed,
            "Warnings": list(dict.fromkeys(prepared.warnings)),
        }
        self.files.write(files, entries)

    def _about_space(self) -> dict[str, str]:
        """What BIDS requires of an image whose name has `res`, or a space that is no template."""
        run, entries = self.plan.runs[0].run, {}
        if "res" in self.plan.space:
            entries["Resolution"] = " × ".join(f"{size:.3g}" for size in self.scene.grid.voxel_size) + " mm"
        if "space" in self.plan.space and not self.plan.space["space"].startswith("MNI"):
            entries["SpatialReference"] = (
                self.output.uri(run.anatomy or run.path)
                if run.preprocessed or self.plan.space["space"] == T1W
                else self.plan.space["space"]
            )
        return entries

    def _run_files(self, run: RunPlan) -> FileSet:
        skipped = sorted(set(self.config.ignore) - {"t1w"})
        parts = (
            run.run.files,
            run.timing.offsets,
            run.design.model_dump(exclude_defaults=True),
            self.config.stats_model,
            skipped,
        )
        stem = self.plan.stem(run.run.entities) if run.run.preprocessed else run.run.name
        return FileSet(self.folder / f"{stem}_design.json", fingerprint(parts))

    def _write_run(self, run: PreparedRun) -> None:
        file_set, design, plan = self._run_files(run.plan), run.design, run.plan
        stem = file_set.marker.name.removesuffix("_design.json")
        sources = [self.output.uri(path) for path in plan.run.files]
        nuisance = [
            name for name, kind in zip(design.columns, design.kinds, strict=True) if kind == "confound"
        ]
        files = {
            f"{stem}_design.tsv": tsv_bytes(dict(zip(design.columns, design.matrix().T, strict=True))),
            f"{stem}_desc-confounds_timeseries.tsv": tsv_bytes(run.confounds),
            f"{stem}_desc-confounds_timeseries.json": json_bytes(
                stamped({"Sources": sources, "Description": "Translations are in mm, rotations in radians."})
            ),
        }
        sidecar = {
            "Description": "The design at the mean time of the slices; one row for each steady volume.",
            "Sources": sources,
            "Run": plan.run.name,
            "ColumnKinds": design.kinds,
            "Confounds": [name for name in nuisance if not name.startswith("spike_")],
            "Spikes": sum(name.startswith("spike_") for name in nuisance),
            "RepetitionTime": plan.timing.repetition_time,
            "StartTime": design.frame_times[0],
            "Volumes": plan.timing.volumes,
            "DummyScans": run.dummy_scans,
            "Echoes": len(plan.run.echoes),
            "Preprocessed": plan.run.preprocessed is not None,
            "MotionCorrected": corrects_motion(plan, self.config),
            "SliceTimesModelled": len(set(plan.timing.offsets)) > 1,
            "ArOrder": len(run.fit.autoregression),
            "DegreesOfFreedom": run.fit.degrees_of_freedom,
            "MedianTemporalSnr": 100
            / np.median(np.sqrt(run.fit.residual_squares / run.fit.degrees_of_freedom)),
            "Options": plan.design.model_dump(mode="json"),
        }
        file_set.write(files.items(), sidecar)

    def _ask(self, contrast: Contrast, prepared: Sequence[PreparedRun]) -> Question:
        runs = [run.contrasts[contrast.name] for run in prepared]
        count, seed = self.config.decision.surrogates, self.config.sampler.random_seed
        swings = sum(surrogates.cycles(run) for run in runs)
        few = (
            f"The contrast '{contrast.name}' swings only about {swings:.0f} time(s) in the data, too few "
            "to calibrate well: false alarms may be several times more frequent than stated."
        )
        return Question(
            name=f"{prepared[0].plan.run.name if len(runs) == 1 else self.plan.name}, contrast {contrast.name}",
            estimate=combine(self.prepared.lattice, runs),
            make_nulls=lambda: surrogates.null_estimates(runs, count, np.random.default_rng(seed)),
            null_source="the data's own noise under stretched and shifted designs",
            fwhm_voxels=max(run.fwhm_voxels for run in prepared),
            calibration_warnings=[few] if swings < surrogates.FEWEST_CYCLES else [],
        )

    @cached_property
    def _parcels(self) -> Ints | None:
        spaces, atlas = self.prepared.spaces, self.config.atlas
        return read_labels(atlas, spaces, spaces.points_of(self.prepared.lattice)) if atlas else None

    @cached_property
    def prior_map(self) -> Floats | None:
        source, theirs = self.config.prior_map, self.plan.runs[0].run.preprocessed
        if source is None:
            return None
        if source == "gm" and theirs and theirs.grey_matter:
            source = theirs.grey_matter
        template = self.config.space if not theirs and self.config.space not in (NATIVE, T1W) else BUNDLED
        return read_prior_map(source, self.prepared.spaces, self.prepared.lattice, template)


def _run_series(run: PreparedRun, contrasts: Sequence[Contrast]) -> RunSeries:
    absent = np.full(len(run.design.columns), np.nan)
    return RunSeries(
        signal=run.fit.model.signal,
        autoregression=run.fit.autoregression,
        designs=run.fit.model.designs,
        design_of_voxel=run.fit.model.design_of_voxel,
        columns=run.design.columns,
        column_kinds=run.design.kinds,
        contrasts=np.array(
            [run.contrasts[each.name].vector if each.name in run.contrasts else absent for each in contrasts]
        ),
        frame_times=run.design.frame_times,
    )
