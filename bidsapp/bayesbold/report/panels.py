"""The figures and tables of one contrast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import special

from bayesbold.arrays import Floats
from bayesbold.dataset.images import Volume, open_image, read_volume, stream_volumes
from bayesbold.derivatives.reading import Columns, Result, Section, as_arrays, as_numbers
from bayesbold.report import charts
from bayesbold.report.mosaic import Cuts, backdrop, choose_cuts, overlay_figure

MOST_ROWS = 20
MOST_CURVES = 6
CLASSICAL_ERROR_RATE = 0.05
_STANDARD_MAPS = ("effect", "variance", "z", "ppm", "decision", "rhat", "ess")
_STANDARD_TABLES = ("clusters", "laterality", "traces")


@dataclass(frozen=True)
class Panel:
    """What the page shows of one result."""

    result: Result
    has_data: Volume
    figure: str
    marked: int
    limit: float
    """The Bonferroni threshold on |z|, which the classical map is shown at."""
    clusters: list[dict[str, str]]
    laterality: list[dict[str, str]]
    extra_figures: list[tuple[str, str]]
    extra_tables: list[tuple[str, list[dict[str, str]]]]
    traces: str | None


def rows_of(columns: Columns | None) -> list[dict[str, str]]:
    """Empty for a table that does not exist."""
    return (
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if columns
        else []
    )


def _position(row: dict[str, str]) -> Floats:
    return as_numbers([row["x"], row["y"], row["z"]])


def panels_of(section: Section) -> list[Panel]:
    """All share their slices, and effects in the same units share their colours."""
    first = section.results[0]
    peaks = [_position(row) for each in section.models for row in rows_of(each.table("clusters"))[:5]]
    cuts = choose_cuts(_has_data(first), peaks, first.preparation.sidecar.sides_known)
    largest: dict[str, float] = {}
    return [_panel(result, cuts, largest) for result in section.results]


def _has_data(result: Result) -> Volume:
    """A posterior's variance can be 0 where there are data, but its effective sample size cannot."""
    volume = read_volume(result.path("ess" if result.has("ess") else "variance"))
    return Volume((volume.values != 0).astype(np.float32), volume.grid)


def _panel(result: Result, cuts: Cuts, largest: dict[str, float]) -> Panel:
    effect, z = (read_volume(result.path(stat)) for stat in ("effect", "z"))
    preparation, facts = result.preparation, result.preparation.sidecar
    lesion = preparation.volume(facts.lesion_mask) if facts.lesion_mask else None
    limit = float(-special.ndtri(CLASSICAL_ERROR_RATE / 2 / facts.fitted_voxels))
    marked = (
        read_volume(result.path("decision")).values != 0
        if result.has("decision")
        else np.abs(z.values) > limit
    )
    has_data = _has_data(result)
    units = result.sidecar.effect_units
    if marked.any():
        largest.setdefault(units, float(f"{np.quantile(np.abs(effect.values[marked]), 0.98):.2g}"))
    base, top = backdrop(cuts, preparation.volume(facts.underlay), has_data), largest.get(units, 1.0)
    shown = cuts.sample(Volume(marked.astype(np.float32), z.grid)) > 0
    clusters, traces = rows_of(result.table("clusters")), result.table("traces")
    own_tables = [each for each in result.sidecar.tables if each.name not in _STANDARD_TABLES]
    return Panel(
        result=result,
        has_data=has_data,
        figure=overlay_figure(cuts, base, cuts.sample(effect), shown, (-top, top), lesion),
        marked=int(marked.sum()),
        limit=limit,
        clusters=clusters,
        laterality=rows_of(result.table("laterality")),
        extra_figures=[*_curves(result, clusters, z), *_own_maps(result, cuts, base, has_data, lesion)],
        extra_tables=[(each.description, rows_of(result.table(each.name))) for each in own_tables],
        traces=charts.trace_figure(as_arrays(traces)) if traces else None,
    )


def _own_maps(
    result: Result, cuts: Cuts, base: Floats, has_data: Volume, lesion: Volume | None
) -> list[tuple[str, str]]:
    figures = []
    for entry in result.sidecar.maps:
        path = result.folder / entry.file
        if entry.stat in _STANDARD_MAPS or len(open_image(path).shape) > 3:
            continue
        volume = read_volume(path)
        inside = volume.values[has_data.values > 0]
        low, high = (float(f"{each:.3g}") for each in np.nanquantile(inside, [0.001, 0.999]))
        limits = (-max(-low, high), max(-low, high)) if low < 0 < high else (low, high)
        title = " ".join(filter(None, [entry.stat, entry.condition]))
        figure = overlay_figure(cuts, base, cuts.sample(volume), cuts.sample(has_data) > 0, limits, lesion)
        figures.append((f"{title}: {entry.description}", figure))
    return figures


def _curves(result: Result, clusters: list[dict[str, str]], z: Volume) -> list[tuple[str, str]]:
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
    caption = (
        f"The effect over time at each cluster's peak, in {result.sidecar.effect_units}, with its 95% band."
    )
    return [(caption, charts.series_figure(times, list(zip(places, mean, sd, strict=True))))]
