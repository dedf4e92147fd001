"""Line charts, as SVG paths in percent of their frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayesbold.arrays import Floats

MOST_TRACES = 6


@dataclass(frozen=True)
class Axis:
    """A range of values."""

    low: float
    high: float

    @classmethod
    def over(cls, *arrays: Floats | Sequence[float], margin: float = 0.06) -> "Axis":
        values = np.concatenate([np.ravel(each) for each in arrays])
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        room = margin * np.ptp(values) if np.ptp(values) else 1.0
        return cls(float(values.min() - room), float(values.max() + room))

    def percent(self, values: Floats | float) -> Floats:
        return np.asarray(100 * (values - self.low) / (self.high - self.low))

    def ticks(self) -> list[tuple[float, str]]:
        """A few round values, each with its place."""
        values = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        values = values[(values >= self.low) & (values <= self.high)] + 0.0
        return [(round(float(self.percent(each)), 1), f"{each:.6g}") for each in values]


@dataclass(frozen=True)
class Chart:
    """Each mark has a class of the style sheet, a path, and a text to show under the pointer."""

    title: str
    x_label: str
    x: Axis
    y: Axis
    marks: list[tuple[str, str, str]] = field(default_factory=list)
    picture: str = ""
    """It fills the frame, in place of a vertical axis."""
    legend: list[tuple[str, str]] = field(default_factory=list)
    """The class of a line, with its name."""

    def line(self, kind: str, x: Floats, y: Floats, title: str = "") -> "Chart":
        """NaN breaks it, and a lone point becomes a dot."""
        known = np.isfinite(y)
        starts = ~np.append(False, known[:-1])
        points = zip(starts[known], self.x.percent(x)[known], 100 - self.y.percent(y)[known], strict=True)
        path = "".join(
            f"M{a:.2f} {b:.1f}h0" if is_start else f"L{a:.2f} {b:.1f}" for is_start, a, b in points
        )
        self.marks.append((kind, path, title))
        return self

    def level(self, value: float, kind: str = "rule") -> "Chart":
        return self.line(kind, np.array([self.x.low, self.x.high]), np.full(2, value))

    def columns(self, kind: str, places: Floats) -> "Chart":
        self.marks.append((kind, "".join(f"M{each:.2f} 0V100" for each in self.x.percent(places)), ""))
        return self


def lines_chart(title: str, x_label: str, lines: Sequence[Floats]) -> Chart:
    """Against their index, each in its own colour."""
    chart = Chart(title, x_label, Axis(0, max(1, len(lines[0]) - 1)), Axis.over(*lines))
    for number, each in enumerate(lines):
        chart.line(f"colour{number % 6}", np.arange(len(each), dtype=float), each)
    return chart


def trace_charts(columns: Mapping[str, Floats]) -> list[Chart]:
    """One for each scalar parameter, with a line for each chain."""
    chains = [columns["chain"] == each for each in np.unique(columns["chain"])]
    names = [name for name in columns if name != "chain"][:MOST_TRACES]
    return [lines_chart(name, "thinned draw", [columns[name][each] for each in chains]) for name in names]


def band_chart(title: str, times: Floats, mean: Floats, sd: Floats) -> Chart:
    """A curve with its 95% band."""
    outline = np.append(mean - 1.96 * sd, (mean + 1.96 * sd)[::-1])
    chart = Chart(title, "seconds", Axis.over(times, margin=0), Axis.over(outline, [0]))
    return chart.line("band", np.append(times, times[::-1]), outline).level(0).line("colour0", times, mean)


def course_chart(title: str, runs: Sequence[str], seconds: Floats, signal: Floats, fitted: Floats) -> Chart:
    """The runs follow each other."""
    starts = 1 + np.flatnonzero(np.array(runs[1:]) != np.array(runs[:-1]))
    times = seconds + np.cumsum(np.isin(np.arange(len(runs)), starts) * np.roll(seconds, 1))
    chart = Chart(title, "seconds", Axis.over(times, margin=0), Axis.over(signal, fitted))
    return (
        chart.level(0)
        .columns("rule", times[starts])
        .line("signal", times, signal)
        .line("fitted", times, fitted)
    )


def evoked_chart(
    title: str, conditions: Sequence[str], seconds: Floats, signal: Floats, fitted: Floats
) -> Chart:
    """For each side of a contrast, a solid line for the signal and a dashed one for its fit."""
    chart = Chart(
        title, "seconds from the onset", Axis.over(seconds, margin=0), Axis.over(signal, fitted, [0])
    )
    chart.level(0).columns("rule", np.zeros(1))
    for number, name in enumerate(dict.fromkeys(conditions)):
        rows = np.array(conditions) == name
        chart.line(f"side{number} expected", seconds[rows], fitted[rows], f"{name}: the design's response")
        chart.line(f"side{number}", seconds[rows], signal[rows], f"{name}: measured")
        chart.legend.append((f"side{number}", name))
    return chart


def subjects_chart(title: str, names: Sequence[str], regressor: Floats, effects: Floats) -> Chart:
    """A dot for each subject: against the tested regressor, or in their order if that is constant."""
    is_constant = np.ptp(regressor) < 1e-9
    x = 1.0 + np.arange(len(names)) if is_constant else regressor
    chart = Chart(
        title, "subject" if is_constant else "the tested regressor", Axis.over(x), Axis.over(effects, [0])
    ).level(0)
    for number, name in enumerate(names):
        chart.line("dot", x[[number]], effects[[number]], name)
    return chart
