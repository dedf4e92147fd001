"""The figures and tables of one contrast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import special

from bayesbold.arrays import Array, Bools
from bayesbold.dataset.images import open_image, read_volume, stream_volumes
from bayesbold.derivatives.reading import Columns, Result, Section, as_arrays, as_numbers
from bayesbold.derivatives.results import REFINED
from bayesbold.report import charts
from bayesbold.report.drawing import Figure, Layer, Scale
from bayesbold.report.scenes import Scene, position, scene_of

MOST_ROWS, MAIN_CLUSTERS, MOST_CURVES = 20, 4, 6
CLASSICAL_ERROR_RATE = 0.05
_STANDARD_MAPS = ("effect", "variance", "z", "ppm", "decision", "ruledout", "pactive", "rhat", "ess", "F")
_STANDARD_TABLES = ("clusters", "laterality", "traces", "timecourses", "subjects")
LEAST_SHOWN_PROBABILITY = 0.3
_PROBABILITY_CAPTION = (
    f"The calibrated probability of a response, where it reaches {LEAST_SHOWN_PROBABILITY:g}. It is drawn as "
    "negative for a negative effect. A black line surrounds what is significant."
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
    """What the page shows of one result. Only a section's first has the leading figure and the main clusters."""

    result: Result
    scene: Scene
    overview: Figure
    lead: Figure | None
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


def panels_of(section: Section, threads: int = 1) -> list[Panel]:
    """All share their slices, and effects in the same units share their colours."""
    first, *others = section.results
    shown_clusters = [row for result in section.models for row in rows_of(result.table("clusters"))[:5]]
    scene = scene_of(first, shown_clusters, threads)
    scales: dict[str, Scale] = {}
    panels = [_panel(first, scene, scales, is_first=True)]
    return panels + [_panel(result, scene.of_result(result), scales, is_first=False) for result in others]


def _read(result: Result, stat: str, scene: Scene) -> Array:
    values = scene.read(result.path(stat))
    assert values is not None
    return values


def _panel(result: Result, scene: Scene, scales: dict[str, Scale], is_first: bool) -> Panel:
    effect = _read(result, result.leading_stat, scene)
    limit = float(-special.ndtri(CLASSICAL_ERROR_RATE / 2 / result.preparation.sidecar.fitted_voxels))
    if result.has("decision"):
        is_significant = _read(result, "decision", scene) != 0
    else:
        is_significant = np.abs(_read(result, "z", scene)) > limit
    units = result.sidecar.effect_units
    caption = _caption(result, int(is_significant.sum()), limit)
    if is_significant.any():
        top = float(f"{np.quantile(np.abs(effect[is_significant]), 0.98):.2g}")
        scales.setdefault(units, Scale.spanning(-top, top))
    ruled_out = _read(result, "ruledout", scene) if result.has("ruledout") else None
    layer = Layer(
        np.where(is_significant, effect, np.nan), scales.get(units, Scale.spanning(-1, 1)), ruled_out
    )
    clusters = rows_of(result.table("clusters"))
    traces = result.table("traces")

    lead = None
    main_clusters = []
    if is_first:
        largest = clusters[0] if clusters else None
        if result.has("pactive"):
            probability = _signed_probability(_read(result, "pactive", scene), effect, is_significant)
            lead_layer = Layer(probability, Scale.spanning(-1, 1), ruled_out, is_significant)
            lead = scene.lead(_PROBABILITY_CAPTION, lead_layer, largest)
        else:
            lead = scene.lead(caption, layer, largest)
        for row, chart in zip(clusters[:MAIN_CLUSTERS], _cluster_charts(result), strict=False):
            main_clusters.append(
                MainCluster(row, scene.close_up(f"Cluster {row['cluster']}", layer, row), chart)
            )
    own_tables = [table for table in result.sidecar.tables if table.name not in _STANDARD_TABLES]
    return Panel(
        result=result,
        scene=scene,
        overview=scene.overview(caption, layer),
        lead=lead,
        main_clusters=main_clusters,
        limit=limit,
        clusters=clusters,
        laterality=rows_of(result.table("laterality")),
        own_figures=_own_maps(result, scene),
        own_tables=[(table.description, rows_of(result.table(table.name))) for table in own_tables],
        curves=_curves(result, clusters),
        traces=charts.trace_charts(as_arrays(traces)) if traces else [],
    )


def _signed_probability(probability: Array, effect: Array, is_significant: Bools) -> Array:
    is_shown = is_significant | (probability >= LEAST_SHOWN_PROBABILITY)
    return np.where(is_shown, probability * np.sign(effect), np.nan)


def _caption(result: Result, marked: int, limit: float) -> str:
    units = result.sidecar.effect_units
    elements = result.preparation.element_names[1]
    if result.leading_stat == "F":
        return f"The F statistic, unsmoothed, in the {marked:,} significant {elements}."
    if result.has("decision"):
        return f"Model {result.model}: posterior mean in {units}, in the {marked:,} marked {elements}."
    fit = "GLM with the learned latency and shared noise" if result.model == REFINED else "Classical GLM"
    return (
        f"{fit}, unsmoothed: the estimate in {units}, in the {marked:,} {elements} with |z| above "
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


def _own_maps(result: Result, scene: Scene) -> dict[str, Figure]:
    figures = {}
    for entry in result.sidecar.maps:
        values = None if entry.stat in _STANDARD_MAPS else scene.read(result.folder / entry.file)
        if values is None:
            continue
        low, high = (float(f"{end:.3g}") for end in np.nanquantile(values[scene.has_data], [0.001, 0.999]))
        title = " ".join(filter(None, [entry.stat, entry.condition]))
        scale = Scale.spanning(0 if low == high > 0 else low, high)
        figures[title] = scene.overview(f"{title}: {entry.description}", Layer(values, scale))
    return figures


def _curves(result: Result, clusters: list[Row]) -> list[charts.Chart]:
    if not (result.has("effectseries") and result.has("sdseries")) or result.preparation.cortex:
        return []
    z = read_volume(result.path("z"))
    means, sds = result.path("effectseries"), result.path("sdseries")
    to_voxels = np.linalg.inv(z.grid.affine)
    places: dict[str, Any] = {
        f"cluster {row['cluster']}": np.rint(apply_affine(to_voxels, position(row))).astype(int)
        for row in clusters[:MOST_CURVES]
    }
    places = places or {"largest |z| (not marked)": np.unravel_index(np.abs(z.values).argmax(), z.grid.shape)}
    at = tuple(np.transpose(list(places.values())))
    mean, sd = (np.array([volume[at] for volume in stream_volumes(path)]).T for path in (means, sds))
    header = open_image(means).header
    times = header["toffset"] + header["pixdim"][4] * np.arange(mean.shape[1])
    return [charts.band_chart(title, times, *curve) for title, *curve in zip(places, mean, sd, strict=True)]
