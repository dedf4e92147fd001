"""The figures of a task's preprocessing, and of each of its runs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbold.arrays import Bools, Floats
from bayesbold.checks.quality import Quality
from bayesbold.dataset.confounds import MOTION
from bayesbold.derivatives.compatibility import former_quality
from bayesbold.derivatives.reading import Preparation, as_arrays, as_numbers, read_columns
from bayesbold.derivatives.sidecars import DesignSidecar
from bayesbold.design.matrix import censored_volumes
from bayesbold.report.charts import Axis, Chart, lines_chart
from bayesbold.report.drawing import ON_WHITE, Figure, Scale, data_uri
from bayesbold.report.slices import LARGE_PIXELS, contour_figure, cutter_for


@dataclass(frozen=True)
class RunFigures:
    """What the page shows of one run."""

    sidecar: DesignSidecar
    quality: Quality
    displacement: float | None
    """The mean, framewise."""
    censored: int
    timeline: list[Chart]
    """The displacement above the carpet plot."""
    motion: list[Chart]
    design: dict[str, str]
    """A strip for each column."""
    distortion: list[Figure]


def registration_figures(preparation: Preparation) -> list[Figure]:
    """Two rows for each, since a shift upwards hardly shows in axial slices."""
    figures = []
    for each in preparation.sidecar.registrations:
        moved, fixed = preparation.volume(each.moved), preparation.volume(each.fixed)
        caption = (
            f"{each.description}. The orange contours of one image should follow the anatomy of the other."
        )
        figures += [
            contour_figure(caption, moved, fixed, cutter_for(fixed).row(normal=normal)) for normal in (2, 0)
        ]
    return figures


def run_figures(preparation: Preparation, path: Path, sidecar: DesignSidecar) -> RunFigures:
    """`path` is the run's design matrix."""
    design = as_arrays(read_columns(path))
    motion = _motion(path)
    steps = motion.get("framewise_displacement")
    censored = censored_volumes(np.column_stack([*design.values()]))
    charts = []
    if motion:
        charts = [
            lines_chart("translation, mm", "volume", [motion[f"trans_{axis}"] for axis in "xyz"]),
            lines_chart("rotation, degrees", "volume", [np.degrees(motion[f"rot_{axis}"]) for axis in "xyz"]),
        ]
    return RunFigures(
        sidecar=sidecar,
        quality=run_quality(path, sidecar),
        displacement=None if steps is None else float(np.nanmean(steps)),
        censored=int(censored.sum()),
        timeline=_timeline(preparation, sidecar, steps, censored),
        motion=charts,
        design={
            name: data_uri(Scale(-1, 1, ON_WHITE).colours(values[None] / np.abs(values).max()))
            for name, values in design.items()
            if not censored_volumes(values[:, None]).any()
        },
        distortion=_distortion(preparation, sidecar),
    )


def run_quality(path: Path, sidecar: DesignSidecar) -> Quality:
    """The stored verdict, or else one from the run's tables. `path` is its design matrix."""
    if sidecar.quality:
        return Quality(sidecar.quality.verdict, sidecar.quality.reasons)
    censored = censored_volumes(np.column_stack([*as_arrays(read_columns(path)).values()]))
    steps = _motion(path).get("framewise_displacement")
    return former_quality(censored, steps, sidecar.median_temporal_snr, sidecar.degrees_of_freedom)


def _motion(design_path: Path) -> dict[str, Floats]:
    """Empty unless the run's confounds hold all of it."""
    table = read_columns(
        design_path.with_name(design_path.name.replace("_design.", "_desc-confounds_timeseries."))
    )
    wanted = (*MOTION, "framewise_displacement")
    return {name: as_numbers(table[name]) for name in wanted} if set(wanted) <= set(table) else {}


def _timeline(
    preparation: Preparation, sidecar: DesignSidecar, steps: Floats | None, censored: Bools
) -> list[Chart]:
    volumes = np.arange(sidecar.dummy_scans, sidecar.volumes, dtype=float)
    x = Axis(volumes[0] - 0.5, volumes[-1] + 0.5)
    charts = []
    if steps is not None:
        steady = steps[sidecar.dummy_scans :]
        limit = sidecar.options["spike_mm"]
        title = "Framewise displacement, mm; censored volumes are shaded"
        chart = Chart(title, "", x, Axis.over(steady, [0, limit or 0]))
        chart.columns("censored", volumes[censored]).level(limit or np.nan, "limit")
        charts.append(chart.line("signal", volumes, steady))
    elif censored.any():
        charts.append(Chart("Censored volumes", "", x, Axis(0, 1)).columns("censored", volumes[censored]))
    if sidecar.carpet is not None:
        picture = data_uri(preparation.volume(sidecar.carpet).values[..., 0].T[::-1])
        charts.append(Chart("Carpet plot", "volume", x, Axis(0, 1), picture=picture))
    return charts


def _distortion(preparation: Preparation, sidecar: DesignSidecar) -> list[Figure]:
    if (entry := sidecar.distortion) is None:
        return []
    before, after, anatomy, field = map(
        preparation.volume, (entry.before, entry.after, entry.anatomy, entry.field)
    )
    # A little off the midline, a sagittal plane shows the frontal lobe above the sinus.
    cutter = cutter_for(after)
    middle = field.grid.affine[:3] @ (*(np.array(field.grid.shape) / 2), 1)
    cuts = cutter.three_planes(middle + np.array([10, 0, -15]), LARGE_PIXELS)
    return [
        contour_figure(
            f"{when} distortion correction: {entry.against} under the EPI's contours. "
            f"Their fine detail correlates at {fit:.2f}.",
            anatomy,
            epi,
            cuts,
        )
        for when, epi, fit in (("Before", before, entry.fit_before), ("After", after, entry.fit_after))
    ]
