"""The close-ups of a result's largest clusters, with their peaks and their responses."""

from dataclasses import dataclass

from bayesbold.derivatives.reading import Columns, Result, as_numbers
from bayesbold.report import charts
from bayesbold.report.drawing import Figure, Layer
from bayesbold.report.scenes import Scene
from bayesbold.report.tables import Row, rows_of

MAIN_CLUSTERS = 4


@dataclass(frozen=True)
class MainCluster:
    """A cluster with its figures."""

    row: Row
    figure: Figure
    peaks: list[Row]
    chart: charts.Chart | None
    """Its response to a trial, or each subject's effect."""
    course: charts.Chart | None
    """Its signal over the runs."""


def main_clusters(
    result: Result, scene: Scene, layer: Layer, clusters: list[Row], peaks: list[Row]
) -> list[MainCluster]:
    """A table that the result lacks leaves its chart out."""
    evoked, subjects, courses = (result.table(name) or {} for name in ("evoked", "subjects", "timecourses"))
    return [
        MainCluster(
            row=row,
            figure=scene.close_up(f"Cluster {number}", layer, row),
            peaks=[peak for peak in peaks if peak["cluster"] == row["cluster"]],
            chart=_evoked_chart(evoked, number) or _subjects_chart(subjects, number),
            course=_course_chart(courses, number),
        )
        for number, row in enumerate(clusters[:MAIN_CLUSTERS], 1)
    ]


def peaks_of(result: Result) -> list[Row]:
    """Empty for a result that has no such table, or whose model has one of its own under that name."""
    return [row for row in rows_of(result.table("peaks")) if {"cluster", "peak_z"} <= set(row)]


def _evoked_chart(table: Columns, number: int) -> charts.Chart | None:
    if f"signal_{number}" not in table:
        return None
    arrays = (as_numbers(table[name]) for name in ("seconds", f"signal_{number}", f"fitted_{number}"))
    return charts.evoked_chart(
        "Measured response (solid) and the design's (dashed), in %", table["conditions"], *arrays
    )


def _course_chart(table: Columns, number: int) -> charts.Chart | None:
    if f"signal_{number}" not in table:
        return None
    arrays = (as_numbers(table[name]) for name in ("seconds", f"signal_{number}", f"fitted_{number}"))
    return charts.course_chart("Signal (thin) and the design's fit (thick), in %", table["run"], *arrays)


def _subjects_chart(table: Columns, number: int) -> charts.Chart | None:
    if f"cluster_{number}" not in table:
        return None
    arrays = (as_numbers(table[name]) for name in ("regressor", f"cluster_{number}"))
    return charts.subjects_chart("Each subject's effect in the cluster", table["subject"], *arrays)
