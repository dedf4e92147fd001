"""The figures and tables of one contrast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import special

from bayesbold.arrays import Bools, Floats
from bayesbold.dataset.images import Volume, open_image, read_volume, stream_volumes
from bayesbold.derivatives.reading import Columns, Result, Section, as_arrays, as_numbers
from bayesbold.derivatives.results import REFINED
from bayesbold.report import charts
from bayesbold.report.drawing import Scale
from bayesbold.report.slices import LARGE_PIXELS, SMALL_PIXELS, Cut, Cutter, Figure, Ground

MOST_ROWS, MAIN_CLUSTERS, MOST_CURVES = 20, 4, 6
CLASSICAL_ERROR_RATE = 0.05
_STANDARD_MAPS = ("effect", "variance", "z", "ppm", "decision", "ruledout", "pactive", "rhat", "ess", "F")
_STANDARD_TABLES = ("clusters", "laterality", "traces", "timecourses", "subjects")
LEAST_SHOWN_PROBABILITY = 0.3
_PROBABILITY_CAPTION = (
    f"The calibrated probability that a voxel responds, where it reaches {LEAST_SHOWN_PROBABILITY:g}. It is drawn "
    "as negative for a negative effect. A black line surrounds the significant voxels."
)
Row = dict[str, str]


@dataclass(frozen=True)
class MainCluster:
    """With its time course, or with its subjects."""

    row: Row
    figure: Figure
    chart: charts.Chart | None


@dataclass(frozen=True)
class Panel:
    """What the page shows of one result. Only a section's first has the three planes and the main clusters."""

    result: Result
    has_data: Volume
    overview: Figure
    three_planes: Figure | None
    main_clusters: list[MainCluster]
    limit: float
    """The Bonferroni threshold on |z|, which the classical map is shown at."""
    clusters: list[Row]
    laterality: list[Row]
    own_figures: dict[str, Figure]
    own_tables: list[tuple[str, list[Row]]]
    curves: list[charts.Chart]
    traces: list[charts.Chart]


def rows_of(columns: Columns | None) -> list[Row]:
    """Empty for a table that does not exist."""
    return (
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if columns
        else []
    )


def _position(row: Row) -> Floats:
    return as_numbers([row["x"], row["y"], row["z"]])


def panels_of(section: Section, threads: int = 1) -> list[Panel]:
    """All share their slices, and effects in the same units share their colours."""
    first = section.results[0]
    preparation = first.preparation
    facts = preparation.sidecar
    underlay = preparation.volume(facts.underlay)
    lesion = preparation.volume(facts.lesion_mask) if facts.lesion_mask else None
    ground = Ground(underlay, _has_data(first), lesion, threads)
    cutter = Cutter(ground.has_data, facts.sides_known)
    peaks = [_position(row) for result in section.models for row in rows_of(result.table("clusters"))[:5]]
    cuts = cutter.row(peaks)

    scales: dict[str, Scale] = {}
    panels = [_panel(first, ground, cuts, scales, cutter)]
    for result in section.results[1:]:
        has_data = _has_data(result)
        is_alike = has_data.grid.matches(ground.has_data.grid) and np.array_equal(
            has_data.values, ground.has_data.values
        )
        if not is_alike:
            ground = Ground(underlay, has_data, lesion, threads)
        panels.append(_panel(result, ground, cuts, scales, None))
    return panels


def _has_data(result: Result) -> Volume:
    """A posterior's variance can be 0 where there are data, but its effective sample size cannot."""
    volume = read_volume(result.path(next(filter(result.has, ("ess", "variance", "F")))))
    return Volume((volume.values != 0).astype(np.float32), volume.grid)


def _panel(
    result: Result, ground: Ground, cuts: list[Cut], scales: dict[str, Scale], cutter: Cutter | None
) -> Panel:
    effect, z = (read_volume(result.path(stat)) for stat in (result.leading_stat, "z"))
    limit = float(-special.ndtri(CLASSICAL_ERROR_RATE / 2 / result.preparation.sidecar.fitted_voxels))
    marked = (
        read_volume(result.path("decision")).values != 0
        if result.has("decision")
        else np.abs(z.values) > limit
    )
    units, caption = result.sidecar.effect_units, _caption(result, int(marked.sum()), limit)
    if marked.any():
        top = float(f"{np.quantile(np.abs(effect.values[marked]), 0.98):.2g}")
        scales.setdefault(units, Scale.spanning(-top, top))
    shown = Volume(np.where(marked, effect.values, np.nan), effect.grid)
    ruled_out = read_volume(result.path("ruledout")) if result.has("ruledout") else None
    clusters, traces = rows_of(result.table("clusters")), result.table("traces")

    def figure(text: str, own_cuts: list[Cut]) -> Figure:
        return ground.figure(text, own_cuts, shown, scales.get(units, Scale.spanning(-1, 1)), ruled_out)

    three_planes, main = None, []
    if cutter:
        where = (
            "through the largest cluster's peak, which is ringed"
            if clusters
            else "through the middle of the brain"
        )
        planes = cutter.three_planes(_position(clusters[0]) if clusters else None, LARGE_PIXELS)
        if result.has("pactive"):
            significant = Volume(marked.astype(np.float32), effect.grid)
            probability = _signed_probability(result, effect, marked)
            text = f"{_PROBABILITY_CAPTION} The planes pass {where}."
            three_planes = ground.figure(
                text, planes, probability, Scale.spanning(-1, 1), ruled_out, significant
            )
        else:
            three_planes = figure(f"{caption} The planes pass {where}.", planes)
        main = [
            MainCluster(
                row,
                figure(f"Cluster {row['cluster']}", cutter.three_planes(_position(row), SMALL_PIXELS)),
                chart,
            )
            for row, chart in zip(clusters[:MAIN_CLUSTERS], _cluster_charts(result), strict=False)
        ]
    own_tables = [each for each in result.sidecar.tables if each.name not in _STANDARD_TABLES]
    return Panel(
        result=result,
        has_data=ground.has_data,
        overview=figure(caption, cuts),
        three_planes=three_planes,
        main_clusters=main,
        limit=limit,
        clusters=clusters,
        laterality=rows_of(result.table("laterality")),
        own_figures=_own_maps(result, cuts, ground),
        own_tables=[(each.description, rows_of(result.table(each.name))) for each in own_tables],
        curves=_curves(result, clusters, z),
        traces=charts.trace_charts(as_arrays(traces)) if traces else [],
    )


def _signed_probability(result: Result, effect: Volume, is_significant: Bools) -> Volume:
    probability = read_volume(result.path("pactive")).values
    is_shown = is_significant | (probability >= LEAST_SHOWN_PROBABILITY)
    return Volume(np.where(is_shown, probability * np.sign(effect.values), np.nan), effect.grid)


def _caption(result: Result, marked: int, limit: float) -> str:
    units = result.sidecar.effect_units
    if result.leading_stat == "F":
        return f"The F statistic, unsmoothed, in the {marked:,} significant voxels."
    if result.has("decision"):
        return f"Model {result.model}: posterior mean in {units}, in the {marked:,} marked voxels."
    fit = "GLM with the learned latency and shared noise" if result.model == REFINED else "Classical GLM"
    return (
        f"{fit}, unsmoothed: the estimate in {units}, in the {marked:,} voxels with |z| above "
        f"{limit:.2f} (Bonferroni, 5%)."
    )


def _cluster_charts(result: Result) -> list[charts.Chart | None]:
    courses, subjects, found = result.table("timecourses") or {}, result.table("subjects") or {}, []
    for number in range(1, MAIN_CLUSTERS + 1):
        chart = None
        if f"signal_{number}" in courses:
            arrays = (
                as_numbers(courses[name]) for name in ("seconds", f"signal_{number}", f"fitted_{number}")
            )
            chart = charts.course_chart(
                "Mean signal (grey) and plain fit (orange), in percent", courses["run"], *arrays
            )
        elif f"cluster_{number}" in subjects:
            arrays = (as_numbers(subjects[name]) for name in ("regressor", f"cluster_{number}"))
            chart = charts.subjects_chart(
                "Each subject's effect in the cluster", subjects["subject"], *arrays
            )
        found.append(chart)
    return found


def _own_maps(result: Result, cuts: list[Cut], ground: Ground) -> dict[str, Figure]:
    figures = {}
    for entry in result.sidecar.maps:
        path = result.folder / entry.file
        if entry.stat in _STANDARD_MAPS or len(open_image(path).shape) > 3:
            continue
        volume = read_volume(path)
        low, high = (
            float(f"{each:.3g}")
            for each in np.nanquantile(volume.values[ground.has_data.values > 0], [0.001, 0.999])
        )
        title, scale = (
            " ".join(filter(None, [entry.stat, entry.condition])),
            Scale.spanning(0 if low == high > 0 else low, high),
        )
        figures[title] = ground.figure(f"{title}: {entry.description}", cuts, volume, scale)
    return figures


def _curves(result: Result, clusters: list[Row], z: Volume) -> list[charts.Chart]:
    if not (result.has("effectseries") and result.has("sdseries")):
        return []
    means, sds = result.path("effectseries"), result.path("sdseries")
    to_voxels = np.linalg.inv(z.grid.affine)
    places: dict[str, Any] = {
        f"cluster {row['cluster']}": np.rint(apply_affine(to_voxels, _position(row))).astype(int)
        for row in clusters[:MOST_CURVES]
    }
    places = places or {"largest |z| (not marked)": np.unravel_index(np.abs(z.values).argmax(), z.grid.shape)}
    at = tuple(np.transpose(list(places.values())))
    mean, sd = (np.array([volume[at] for volume in stream_volumes(path)]).T for path in (means, sds))
    header = open_image(means).header
    times = header["toffset"] + header["pixdim"][4] * np.arange(mean.shape[1])
    return [charts.band_chart(title, times, *curve) for title, *curve in zip(places, mean, sd, strict=True)]
