"""The files of one subject's task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesbold.config.schema import Config
from bayesbold.dataset.atlas_tables import atlas_table
from bayesbold.dataset.images import Grid
from bayesbold.dataset.runs import NATIVE, T1W
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.files import tsv_bytes
from bayesbold.derivatives.fingerprints import Fingerprint, surface_parts
from bayesbold.derivatives.masks import mask_contents
from bayesbold.derivatives.results import ContrastFiles, provenance_of
from bayesbold.derivatives.sidecars import (
    ContrastEntry,
    DesignSidecar,
    DistortionEntry,
    MaskSidecar,
    QualityEntry,
    TableSidecar,
)
from bayesbold.derivatives.store import Contents, FileSet
from bayesbold.design.plan import RunPlan, TaskContrast, TaskPlan
from bayesbold.errors import BayesBoldError
from bayesbold.first_level.runs import FittedRun
from bayesbold.first_level.task import FittedTask
from bayesbold.first_level.time_courses import carpet_plot
from bayesbold.preprocess.distortion_fit import DistortionFit
from bayesbold.preprocess.task import PreprocessedTask
from bayesbold.preprocess.volume_anatomy import VolumeAnatomy
from bayesbold.space.volume_images import nifti_bytes, picture_bytes


class TaskFiles:
    """A set for each run's design, one for the mask, and the names of the contrasts' results."""

    def __init__(self, plan: TaskPlan, config: Config, output: Output) -> None:
        self._plan = plan
        self._config = config
        self._output = output
        self._folder = output.folder(plan.entities)
        self.designs = [self._design_set(run) for run in plan.runs]
        names = config.atlas and atlas_table(config.atlas)
        images = [plan.runs[0].run.anatomy, config.mask, config.lesion_mask, config.atlas, names]
        fingerprint = Fingerprint(
            [design.fingerprint for design in self.designs],
            images,
            plan.space,
            *filter(None, [config.laterality_regions]),
            *(surface_parts(config, files.paths) if (files := plan.runs[0].surface_files) else []),
        )
        self.mask = FileSet(self._folder / f"{plan.stem()}_desc-brain_mask.json", fingerprint)

    @property
    def file_sets(self) -> list[FileSet]:
        return [*self.designs, self.mask]

    def contrast(self, key: TaskContrast) -> ContrastFiles:
        plan = self._plan
        contrast = key.contrast
        weights = contrast.weights
        runs = [plan.runs[number].run for number in key.runs]
        terms: dict[str, Any] = {"rows": contrast.rows} if contrast.rows else {"weights": weights}
        entry = ContrastEntry(name=contrast.name, expression=contrast.expression, **terms)
        sources = [self._output.uri(path) for run in runs for path in run.files]
        provenance = provenance_of(
            entry, self.mask, self._config, sources=sources, runs=[run.name for run in runs]
        )

        def recipe(*model: object) -> Fingerprint:
            return Fingerprint(self.mask.fingerprint, contrast.rows or weights, key.runs, model)

        return ContrastFiles(
            self._folder,
            plan.stem(key.entities),
            contrast.label,
            provenance,
            recipe,
            plan.condition_labels,
        )

    def stored_runs(self) -> int | None:
        """How many runs the stored results rest on, if there are any."""
        try:
            return len(MaskSidecar.read(self.mask.marker).designs)
        except BayesBoldError:
            return None

    def contents(self, fitted: FittedTask) -> Iterator[Contents]:
        """Of each design's set, and then of the mask's."""
        self._output.describe()
        yield from map(self._design_contents, self.designs, fitted.runs)
        plan = self._plan
        task = fitted.preprocessed
        first = plan.runs[0].run
        images = [*(run.run.path for run in plan.runs), *filter(None, [first.anatomy])]
        yield mask_contents(
            task.anatomy,
            plan.stem(),
            "../figures",
            **self._about_space(task),
            sources=[self._output.uri(path) for path in images],
            designs=[design.marker.name for design in self.designs],
            excluded_voxels=task.excluded_voxels,
            lone_voxels=task.anatomy.lattice.lone_voxels,
            noise_fwhm_voxels=max(run.fwhm_voxels for run in fitted.runs),
            space=plan.space.get("space", NATIVE),
            resampled=bool(plan.space) and not first.preprocessed,
            **MaskSidecar.fields_for(fitted.notices),
        )

    def _about_space(self, task: PreprocessedTask) -> dict[str, str]:
        """What BIDS requires of an image whose name has `res`, or a space that is no template."""
        run = self._plan.runs[0].run
        space = self._plan.space
        entries: dict[str, str] = {}
        if not isinstance(task.anatomy, VolumeAnatomy):
            return entries
        if "res" in space:
            entries["resolution"] = (
                " × ".join(f"{size:.3g}" for size in task.anatomy.output.grid.voxel_size) + " mm"
            )
        if "space" in space and not space["space"].startswith("MNI"):
            is_own = run.preprocessed or space["space"] == T1W
            entries["spatial_reference"] = (
                self._output.uri(run.anatomy or run.path) if is_own else space["space"]
            )
        return entries

    def _design_set(self, run: RunPlan) -> FileSet:
        skipped = sorted(set(self._config.ignore) - {"t1w", "fieldmaps"})
        parts = (run.timing.offsets, run.design, self._config.stats_model, skipped)
        fingerprint = Fingerprint((run.run.files, *parts))
        stem = self._plan.stem(run.run.entities) if run.run.preprocessed else run.run.name
        return FileSet(self._folder / f"{stem}_design.json", fingerprint)

    def _design_contents(self, file_set: FileSet, run: FittedRun) -> Contents:
        design = run.design
        plan = run.plan
        stem = file_set.marker.name.removesuffix("_design.json")
        sources = [self._output.uri(path) for path in plan.run.files]
        nuisance = [
            name for name, kind in zip(design.columns, design.kinds, strict=True) if kind == "confound"
        ]
        units = TableSidecar(description="Translations are in mm, rotations in radians.", sources=sources)
        files = {
            f"{stem}_design.tsv": tsv_bytes(dict(zip(design.columns, design.matrix().T, strict=True))),
            f"{stem}_desc-confounds_timeseries.tsv": tsv_bytes(run.data.confounds),
            f"{stem}_desc-confounds_timeseries.json": units.encode(),
        }
        carpet = f"../figures/{stem}_carpet.nii.gz"
        picture = carpet_plot(run)[..., None]
        files[carpet] = nifti_bytes(picture, Grid(picture.shape, np.eye(4)))
        return files.items(), DesignSidecar(
            **_distortion(run.data.distortion, f"../figures/{stem}_desc-distortion", files),
            carpet=carpet,
            quality=QualityEntry(**vars(run.quality)),
            description="The design at the mean time of the slices; one row for each steady-state volume.",
            sources=sources,
            run=plan.run.name,
            column_kinds=list(design.kinds),
            confounds=[name for name in nuisance if not name.startswith(("spike_", "censored_"))],
            spikes=sum(name.startswith("spike_") for name in nuisance),
            censored_volumes=list(run.data.censored),
            repetition_time=plan.timing.repetition_time,
            start_time=design.frame_times[0],
            volumes=plan.timing.volumes,
            dummy_scans=run.data.dummy_scans,
            echoes=len(plan.run.echoes),
            preprocessed=plan.run.preprocessed is not None,
            motion_corrected=run.data.motion_corrected,
            slice_times_modelled=len(set(plan.timing.offsets)) > 1,
            ar_order=len(run.fit.autoregression),
            degrees_of_freedom=run.fit.degrees_of_freedom,
            median_temporal_snr=run.fit.temporal_snr,
            options=plan.design.model_dump(mode="json"),
        )


def _distortion(check: DistortionFit | None, stem: str, files: dict[str, bytes]) -> dict[str, Any]:
    """The sidecar's entry, if the run was corrected. Its images are added to `files`."""
    if check is None:
        return {}
    names = {role: f"{stem}_{role}.nii.gz" for role in ("field", "before", "after", "anatomy")}
    files |= {names[role]: picture_bytes(getattr(check, role)) for role in ("before", "after", "anatomy")}
    files[names["field"]] = nifti_bytes(check.field.values, check.field.grid)
    return {"distortion": DistortionEntry(**vars(check) | names)}
