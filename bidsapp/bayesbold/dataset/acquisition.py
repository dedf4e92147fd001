"""What a run's header and sidecars say, before any voxel is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.steps import Preprocessing
from bayesbold.dataset import annex
from bayesbold.dataset.anatomies import check_t1w_choice
from bayesbold.dataset.confounds import compcor_columns, read_confounds
from bayesbold.dataset.fieldmaps import find_fieldmap
from bayesbold.dataset.fmriprep import preprocessed_run
from bayesbold.dataset.images import Grid, grid_of, open_image, volume_count
from bayesbold.dataset.runs import Run
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import SurfaceFiles
from bayesbold.dataset.surfaces.names import is_surface_file
from bayesbold.dataset.surfaces.values import open_surface
from bayesbold.dataset.timing import Timing, read_timing, timing_without_slices
from bayesbold.errors import MissingInputError
from bayesbold.in_memory import File
from bayesbold.notices import issue, warn

FEWEST_SLICES = 5
"""With fewer, neither motion nor distortion can be estimated."""


@dataclass(frozen=True)
class Acquisition:
    """A run to analyse: the raw one, or fMRIPrep's version of it."""

    run: Run
    events: File
    layout: Grid | Grayordinates
    timing: Timing
    confounds: Mapping[str, Floats] | None
    """fMRIPrep's table; raw runs get theirs from motion correction."""
    dummy_scans: int | None
    """As the user or fMRIPrep states them; None leaves them to be detected."""
    surface_files: SurfaceFiles | None = field(default=None, kw_only=True)

    @property
    def grid(self) -> Grid:
        """Of a run that is a volume."""
        assert isinstance(self.layout, Grid)
        return self.layout

    def compcor(self) -> list[str]:
        """The columns that the strategy `compcor` stands for."""
        return compcor_columns(
            self.confounds or {}, self.run.preprocessed.confounds if self.run.preprocessed else None
        )


def read_acquisition(bids_dir: Path, raw: Run, settings: Preprocessing) -> Acquisition:
    """Fetch the files that the run needs, and no others, and read its description."""
    run = _fetched(bids_dir, raw, settings)
    if run.events is None:
        raise MissingInputError(f"{raw.path}: it has no events.tsv")
    issue(*check_t1w_choice(run))
    metadata = raw.echoes[0].metadata() | run.echoes[0].metadata()
    may_be_corrected = "SliceTiming" in metadata and metadata.get("SliceTimingCorrected") is not False
    if run.preprocessed and may_be_corrected and "StartTime" not in metadata:
        warn(
            "no_start_time",
            f"{run.path.name}: its sidecar gives no StartTime, so frames are timed at the middle of the acquisition.",
        )
    layout, timing = read_header(run, metadata, settings)
    confounds, dummy_scans = None, settings.dummy_scans
    if run.preprocessed:
        path = run.preprocessed.confounds
        confounds = read_confounds(path, timing.volumes) if path else {}
    if confounds and dummy_scans is None:
        flagged = [
            np.nanargmax(each) for name, each in confounds.items() if name.startswith("non_steady_state")
        ]
        dummy_scans = int(max(flagged, default=-1)) + 1
    return Acquisition(run, run.events, layout, timing, confounds, dummy_scans)


def read_header(
    run: Run, metadata: Mapping[str, Any], settings: Preprocessing
) -> tuple[Grid | Grayordinates, Timing]:
    """Where and when the run's values lie. `metadata` is what its sidecars say."""
    if is_surface_file(run.images[0]):
        series = open_surface(run.images)
        in_header = series.cifti.repetition_time if series.cifti else None
        return series.layout, timing_without_slices(run.path, series.map_count, in_header, metadata)
    image = open_image(run.images[0])
    volume_count(image, run.path)
    # fMRIPrep's voxels are resampled, and no longer lie in the slices that were acquired.
    use_slice_times = "slicetiming" not in settings.ignore and not run.preprocessed
    return grid_of(image, run.path.name), read_timing(run.path, image, metadata, use_slice_times)


def _fetched(bids_dir: Path, raw: Run, settings: Preprocessing) -> Run:
    run = raw
    if settings.derivatives:
        run = preprocessed_run(raw, settings.derivatives, settings.space, settings.surface_format)
    run = replace(run, anatomy=None) if "t1w" in settings.ignore else run
    images = settings.images
    grey = run.preprocessed.grey_matter if run.preprocessed and images.prior_map == "gm" else None
    needed = [path for path in (*run.files, *raw.echoes[0].sidecars, run.anatomy, grey) if path]
    if run.preprocessed and run.preprocessed.confounds:
        needed.append(run.preprocessed.confounds.with_suffix(".json"))
    if (
        run.preprocessed
        and run.preprocessed.native_t1w
        and (images.mask or images.lesion_mask or images.atlas or images.prior_map)
    ):
        needed.append(run.preprocessed.native_t1w)
    if settings.derivatives:
        annex.fetch(
            settings.derivatives, [path for path in needed if path.is_relative_to(settings.derivatives)]
        )
    annex.fetch(bids_dir, needed)
    if "sub" in run.entities and not run.preprocessed and "fieldmaps" not in settings.ignore:
        run = replace(run, fieldmap=find_fieldmap(bids_dir, run))
        annex.fetch(bids_dir, run.files)
    return run
