"""The design, head motion, traces and effects over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.report.drawing import LINE_COLOURS, data_uri, literal, new_figure

MOST_TRACES = 6


def _panels(count: int, height: float = 1.9) -> tuple[Any, list[Any]]:
    """Up to three in a row."""
    rows = -(-count // 3)
    figure = new_figure(height * rows)
    margins = {"left": 0.06, "right": 0.985, "top": 1 - 0.14 / rows, "bottom": 0.22 / rows}
    grid = figure.add_gridspec(rows, min(max(count, 2), 3), wspace=0.24, hspace=0.6, **margins)
    panels = [figure.add_subplot(grid[index]) for index in range(count)]
    for panel in panels:
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=LINE_COLOURS)
    return figure, panels


def _name(panel: Any, title: str, horizontal: str) -> None:
    panel.set_title(literal(title), size=9, loc="left", y=1)
    panel.set_xlabel(horizontal, size=8, labelpad=1)


def design_figure(columns: Mapping[str, Floats], times: Floats) -> str:
    """Each column is scaled to its own peak."""
    matrix = np.array(list(columns.values()))
    height = 0.55 + 0.15 * len(matrix)
    figure = new_figure(height)
    panel = figure.add_axes((0.18, 0.45 / height, 0.8, 1 - 0.5 / height))
    extent = (times[0], times[-1], len(matrix) - 0.5, -0.5)
    scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    panel.imshow(
        scaled, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    panel.set_yticks([])
    for row, name in enumerate(columns):
        panel.text(
            -0.006, row, literal(name), size=8, ha="right", va="center", transform=panel.get_yaxis_transform()
        )
    panel.tick_params(labelsize=8)
    panel.set_xlabel("seconds", size=8, labelpad=1)
    return data_uri(figure)


def motion_figure(columns: Mapping[str, Floats], spike_mm: float | None, censored: Sequence[int]) -> str:
    """Translation, rotation and framewise displacement."""
    figure, (shifts, turns, steps) = _panels(3)
    for axis in "xyz":
        shifts.plot(columns[f"trans_{axis}"], lw=1, label=axis)
        turns.plot(np.degrees(columns[f"rot_{axis}"]), lw=1)
    compact = {"fontsize": 8, "ncols": 3, "frameon": False, "handlelength": 1, "columnspacing": 0.8}
    shifts.legend(loc="lower right", bbox_to_anchor=(1, 0.93), **compact)
    steps.plot(columns["framewise_displacement"], lw=1, color="#333")
    for volume in censored:
        steps.axvline(volume, color="#999", lw=1, zorder=0)
    if spike_mm:
        steps.axhline(spike_mm, color=LINE_COLOURS[1], lw=1, ls="--")
    _name(shifts, "translation, mm", "volume")
    _name(turns, "rotation, degrees", "volume")
    _name(steps, "framewise displacement, mm", "volume")
    return data_uri(figure)


def trace_figure(columns: Mapping[str, Floats]) -> str:
    """One panel for each scalar parameter, and one line for each chain."""
    names = [name for name in columns if name != "chain"][:MOST_TRACES]
    figure, panels = _panels(len(names))
    for name, panel in zip(names, panels, strict=True):
        for chain in np.unique(columns["chain"]):
            panel.plot(columns[name][columns["chain"] == chain], lw=0.6)
        _name(panel, name, "thinned draw")
    return data_uri(figure)


def series_figure(times: Floats, curves: Sequence[tuple[str, Floats, Floats]]) -> str:
    """Each curve is a title, a mean and an sd."""
    figure, panels = _panels(len(curves))
    for (title, mean, sd), panel in zip(curves, panels, strict=True):
        panel.axhline(0, color="#888", lw=0.6)
        panel.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.25, lw=0)
        panel.plot(times, mean, color=LINE_COLOURS[0])
        _name(panel, title, "seconds")
    return data_uri(figure)
