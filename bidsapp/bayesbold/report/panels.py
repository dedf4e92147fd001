"""The figures and tables of one contrast."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import special

from bayesbold.arrays import Array, Bools
from bayesbold.checks.smoothness import WARN_FWHM
from bayesbold.dataset.images import open_image, read_volume, stream_volumes
from bayesbold.derivatives.reading import Result, Section, as_arrays
from bayesbold.design.family import LATENCIES
from bayesbold.report import charts
from bayesbold.report.drawing import RISING, Figure, Layer, Scale
from bayesbold.report.main_clusters import MainCluster, main_clusters, peaks_of
from bayesbold.report.scenes import Scene, position, scene_of
from bayesbold.report.tables import Row, rows_of
from bayesbold.results.result import REFINED

MOST_ROWS, MOST_CURVES, MOST_OMITTED = 20, 6, 2
CLASSICAL_ERROR_RATE = 0.05
_STANDARD_MAPS = (
    "effect",
    "variance",
    "z",
    "ppm",
    "decision",
    "ruledout",
    "pactive",
    "rhat",
    "ess",
    "F",
    "omitted",
    "artefact",
)
_STANDARD_TABLES = (
    "clusters",
    "peaks",
    "omitted",
    "laterality",
    "traces",
    "timecourses",
    "evoked",
    "subjects",
)
LEAST_SHOWN_PROBABILITY = 0.3
_PROBABILITY_CAPTION = (
    f"The probability that there is a response, where it reaches {LEAST_SHOWN_PROBABILITY:g}. It is calibrated on the "
    "data's own noise, and is drawn as negative for a negative effect. What is significant has an outline."
)
_SMOOTHED_CAPTION = (
    " The subjects' maps are smoothed, and that spreads a response. So near an area's border this probability is "
    "too high."
)


@dataclass(frozen=True)
class Highlights:
    """The further figures of a section's first result."""

    lead: Figure
    glass_brain: Figure | None
    main_clusters: list[MainCluster]
    omitted: list[tuple[Row, Figure]]
    """The largest areas that are significant without smoothing, and that the map leaves out."""
    latency: Figure | None
    artefact: Figure | None


@dataclass(frozen=True)
class Panel:
    """What the page shows of one result."""

    result: Result
    scene: Scene
    overview: Figure
    highlights: Highlights | None
    limit: float
    """The Bonferroni threshold on |z|, which the classical map is shown at."""
    clusters: list[Row]
    peaks: list[Row]
    omitted: list[Row]
    laterality: list[Row]
    own_figures: dict[str, Figure]
    own_tables: list[tuple[str, list[Row]]]
    curves: list[charts.Chart]
    traces: list[charts.Chart]


def panels_of(section: Section, threads: int = 1) -> list[Panel]:
    """All share their slices, and effects in the same units share their colours."""
    first, *others = section.results
    shown_clusters = [row for result in section.models for row in rows_of(result.table("clusters"))[:5]]
    scene = scene_of(first, shown_clusters, threads)
    scales: dict[str, Scale] = {}
    refined = next((result for result in section.results if result.model == REFINED), None)
    panels = [_panel(first, scene, scales, partial(_highlights, refined=refined))]
    return panels + [_panel(result, scene.of_result(result), scales) for result in others]


def _read(result: Result, stat: str, scene: Scene) -> Array:
    values = scene.read(result.path(stat))
    assert values is not None
    return values


def _panel(
    result: Result,
    scene: Scene,
    scales: dict[str, Scale],
    highlight: Callable[[Panel, Layer], Highlights] | None = None,
) -> Panel:
    effect = _read(result, result.leading_stat, scene)
    limit = float(-special.ndtri(CLASSICAL_ERROR_RATE / 2 / result.preparation.sidecar.fitted_voxels))
    if result.has("decision"):
        signs = _read(result, "decision", scene)
    else:
        z = _read(result, "z", scene)
        signs = np.sign(z) * (np.abs(z) > limit)
    is_significant = signs != 0
    units = result.sidecar.effect_units
    if is_significant.any():
        top = float(f"{np.quantile(np.abs(effect[is_significant]), 0.98):.2g}")
        scales.setdefault(units, Scale.spanning(-top, top))
    ruled_out = _read(result, "ruledout", scene) if result.has("ruledout") else None
    layer = Layer(
        np.where(is_significant, effect, np.nan), scales.get(units, Scale.spanning(-1, 1)), ruled_out, signs
    )
    clusters = rows_of(result.table("clusters"))
    traces = result.table("traces")
    own_tables = [table for table in result.sidecar.tables if table.name not in _STANDARD_TABLES]
    panel = Panel(
        result=result,
        scene=scene,
        overview=scene.overview(_caption(result, int(is_significant.sum()), limit), layer),
        highlights=None,
        limit=limit,
        clusters=clusters,
        peaks=peaks_of(result),
        omitted=[row for row in rows_of(result.table("omitted")) if "direction" in row],
        laterality=rows_of(result.table("laterality")),
        own_figures=_own_maps(result, scene),
        own_tables=[(table.description, rows_of(result.table(table.name))) for table in own_tables],
        curves=_curves(result, clusters),
        traces=charts.trace_charts(as_arrays(traces)) if traces else [],
    )
    return replace(panel, highlights=highlight(panel, layer)) if highlight else panel


def _highlights(panel: Panel, layer: Layer, refined: Result | None) -> Highlights:
    result, scene = panel.result, panel.scene
    caption = panel.overview.caption
    is_significant = ~np.isnan(layer.values)
    largest = panel.clusters[0] if panel.clusters else None
    if result.has("pactive"):
        probability = _read(result, "pactive", scene)
        is_shown = is_significant | (probability >= LEAST_SHOWN_PROBABILITY)
        signed = np.where(is_shown, probability * np.sign(_read(result, "effect", scene)), np.nan)
        facts = result.preparation.sidecar
        is_smoothed_group = bool(facts.subjects) and (facts.noise_fwhm_voxels or 0) > WARN_FWHM
        lead = scene.lead(
            _PROBABILITY_CAPTION + _SMOOTHED_CAPTION * is_smoothed_group,
            replace(layer, values=signed, scale=Scale.spanning(-1, 1)),
            largest,
        )
    else:
        lead = scene.lead(caption, layer, largest)
    glass_caption = (
        f"{caption} Each point of this glass brain shows the largest effect along the line of sight."
    )
    return Highlights(
        lead=lead,
        glass_brain=scene.glass_brain(glass_caption, layer) if is_significant.any() else None,
        main_clusters=main_clusters(result, scene, layer, panel.clusters, panel.peaks),
        omitted=_omitted_figures(panel, layer),
        latency=_latency_figure(scene, refined, is_significant) if is_significant.any() else None,
        artefact=_artefact_figure(scene, refined),
    )


def _omitted_figures(panel: Panel, layer: Layer) -> list[tuple[Row, Figure]]:
    if not panel.omitted:
        return []
    effects = _read(panel.result, "omitted", panel.scene)
    layer = replace(layer, values=np.where(effects != 0, effects, layer.values))
    return [
        (row, panel.scene.close_up(f"Area {row['cluster']} that the map leaves out", layer, row))
        for row in panel.omitted[:MOST_OMITTED]
    ]


def _refined_map(scene: Scene, refined: Result | None, stat: str) -> Array | None:
    return scene.read(refined.path(stat)) if refined and refined.has(stat) else None


def _artefact_figure(scene: Scene, refined: Result | None) -> Figure | None:
    sizes = _refined_map(scene, refined, "artefact")
    if sizes is None or sizes.shape != scene.has_data.shape or not sizes.any():
        return None
    caption = (
        "Artefact, and no activation: these places change with the task at once, with none of the delay that a BOLD "
        "response has. Speech and head motion do that."
    )
    top = float(f"{np.quantile(np.abs(sizes[sizes != 0]), 0.98):.2g}")
    return scene.overview(caption, Layer(np.where(sizes != 0, sizes, np.nan), Scale.spanning(-top, top)))


def _latency_figure(scene: Scene, refined: Result | None, is_significant: Bools) -> Figure | None:
    seconds = _refined_map(scene, refined, "latency")
    if seconds is None or seconds.shape != is_significant.shape:
        return None
    caption = (
        "The latency at which each significant area was fitted: how many seconds later it responds than the design "
        "expects. Veins respond late, and so can cortex beside a lesion."
    )
    return scene.overview(
        caption,
        Layer(
            np.where(is_significant, seconds, np.nan), Scale(LATENCIES.lags[0], LATENCIES.lags[-1], RISING)
        ),
    )


def _caption(result: Result, count: int, limit: float) -> str:
    units = result.sidecar.effect_units
    elements = result.preparation.element_names[1]
    if result.leading_stat == "F":
        return f"The F statistic, unsmoothed, in the {count:,} significant {elements}."
    if result.has("decision"):
        return (
            f"Model {result.model}: the effect in {units}, in the {count:,} {result.selected_as} {elements}."
        )
    fit = "GLM with the learned latency and shared noise" if result.model == REFINED else "Classical GLM"
    return (
        f"{fit}, unsmoothed: the estimate in {units}, in the {count:,} {elements} with |z| above "
        f"{limit:.2f} (Bonferroni, 5%)."
    )


def _own_maps(result: Result, scene: Scene) -> dict[str, Figure]:
    figures = {}
    for entry in result.sidecar.maps:
        values = None if entry.stat in _STANDARD_MAPS else scene.read(result.folder / entry.file)
        if values is None:
            continue
        if entry.stat == "coverage" and result.preparation.sidecar.subjects:
            figures["coverage"] = _coverage_figure(values, scene)
            continue
        low, high = (float(f"{end:.3g}") for end in np.nanquantile(values[scene.has_data], [0.001, 0.999]))
        title = " ".join(filter(None, [entry.stat, entry.condition]))
        scale = Scale.spanning(0 if low == high > 0 else low, high)
        figures[title] = scene.overview(f"{title}: {entry.description}", Layer(values, scale))
    return figures


def _coverage_figure(counts: Array, scene: Scene) -> Figure:
    """Most voxels have every subject, and colouring those too would hide the anatomy."""
    most = int(counts.max())
    fewest = min(int(counts[scene.has_data].min()), most - 1)
    caption = f"The number of subjects with data, where it is under {most}."
    return scene.overview(
        caption, Layer(np.where(counts < most, counts, np.nan), Scale(fewest, most, RISING))
    )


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
    places = places or {
        "largest |z| (not significant)": np.unravel_index(np.abs(z.values).argmax(), z.grid.shape)
    }
    at = tuple(np.transpose(list(places.values())))
    mean, sd = (np.array([volume[at] for volume in stream_volumes(path)]).T for path in (means, sds))
    header = open_image(means).header
    times = header["toffset"] + header["pixdim"][4] * np.arange(mean.shape[1])
    return [charts.band_chart(title, times, *curve) for title, *curve in zip(places, mean, sd, strict=True)]
