"""From an events table to a stimulus for each condition."""

from dataclasses import dataclass

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.config.sections import DesignConfig
from bayesbold.dataset.tables import TextTable, column_key, is_missing, read_table
from bayesbold.errors import AbortedRunError, DataError
from bayesbold.in_memory import File
from bayesbold.notices import note, warn
from bayesbold.text import listed

POOLED_CONDITION = "events"
MODULATION = "modulation"
"""As in nilearn, a column of this name scales each event's response."""
_AMPLITUDE = "amplitude"
"""pybids uses it unasked."""
_LONGEST_GAP = 200.0
_LONGEST_TRIAL = 45.0


@dataclass(frozen=True)
class Stimulus:
    """Seconds from the first stored volume. A duration of 0 is an impulse."""

    onsets: Floats
    durations: Floats
    amplitudes: Floats

    @property
    def size(self) -> float:
        """A typical amplitude; for a centred modulator, the step from one sd below its mean to one above."""
        return float(max(abs(self.amplitudes.mean()), 2 * self.amplitudes.std()))


@dataclass(frozen=True)
class Regressor:
    """A time course that is ready for the design matrix, as a Stats Model's steps after Convolve leave it."""

    times: Floats
    values: Floats

    @property
    def size(self) -> float:
        """As that of a `Stimulus`. A response to plain events varies by less than 1."""
        return float(max(1, 2 * self.values.std()))


Course = Stimulus | Regressor


@dataclass(frozen=True)
class Events:
    """A table's rows, with the rules for missing times applied."""

    table: TextTable
    onsets: Floats
    durations: Floats
    conditions: list[str]
    usable: Bools

    def stimulus(self, rows: Bools, amplitudes: Floats) -> Stimulus:
        return Stimulus(self.onsets[rows], self.durations[rows], amplitudes[rows])


def read_events(
    path: File, condition_column: str | None, run_seconds: float, shift_seconds: float = 0.0
) -> Events:
    """With no `condition_column`, the caller makes its own conditions. `shift_seconds` is added to every onset."""
    table = read_table(path, required=("onset", "duration"))
    onsets = np.array(table.numbers("onset")) + shift_seconds
    durations = np.array(table.numbers("duration"))
    if (durations < 0).any():
        raise DataError(f"{path}, line {_lines(table, durations < 0)}: a duration is negative")
    if np.isnan(onsets).all():
        raise DataError(f"{path}: it has no events")
    if np.isnan(onsets).any():
        warn(
            "event_left_out",
            f"{path.name}: line {_lines(table, np.isnan(onsets))} has no onset and is left out.",
        )
    conditions = _conditions(table, condition_column) if condition_column else _all_named(table)
    usable = ~np.isnan(onsets) & _inside_run(table, onsets, run_seconds)
    _fill_durations(table, durations, conditions, usable & (np.array(conditions) != ""))
    _check_durations(table, np.nan_to_num(durations[usable]), run_seconds)
    _check_overlap(table, onsets[usable], durations[usable], np.array(conditions)[usable])
    usable &= ~_repeats(table, onsets, durations, conditions if condition_column else None, usable)
    return Events(table, onsets, durations, conditions, usable)


def _repeats(
    table: TextTable, onsets: Floats, durations: Floats, conditions: list[str] | None, usable: Bools
) -> Bools:
    """The rows that state an earlier event again. With no `conditions`, any column may tell two events apart."""
    names = [name for name in table.columns if column_key(name) not in ("onset", "duration")]
    if conditions is not None:
        names = [name for name in names if column_key(name) == MODULATION]
    events = zip(onsets, durations, conditions or onsets, *map(table.texts, names), strict=True)
    first_rows: dict[object, int] = {}
    repeats: Bools = usable & np.array(
        [first_rows.setdefault(event, row) != row for row, event in enumerate(events)]
    )
    if repeats.any():
        text = (
            f"{table.path.name}: line {_lines(table, repeats)} repeats an event exactly, which counts once."
        )
        note("repeated_events", text)
    return repeats


def stimuli_of(events: Events, config: DesignConfig) -> dict[str, Stimulus]:
    """Each condition, and `<condition>_x_<column>` for each modulator that varies within it."""
    conditions = np.array(events.conditions, dtype=object)
    unnamed = events.usable & (conditions == "")
    if unnamed.any():
        warn(
            "event_left_out",
            f"{events.table.path.name}: line {_lines(events.table, unnamed)} has no condition and is left out.",
        )
    modulators = {column: np.array(events.table.numbers(column)) for column in config.modulators}
    claimed = {column_key(name) for name in (*config.modulators, config.condition_column)}
    sizes = np.ones(len(conditions)) if MODULATION in claimed else _modulation(events)
    stimuli = {}
    for name in sorted(set(conditions[events.usable]) - {""}):
        rows = events.usable & (conditions == name)
        if not sizes[rows].any():
            warn(
                "event_left_out",
                f"{events.table.path.name}: every event of '{name}' has a modulation of 0, so it is left out.",
            )
            continue
        stimuli[name] = events.stimulus(rows, sizes)
        for column, values in modulators.items():
            known = rows & ~np.isnan(values)
            if len(set(values[known])) > 1:
                stimuli[f"{name}_x_{column}"] = events.stimulus(known, values - values[known].mean())
    for column in modulators:
        if not any(name.endswith(f"_x_{column}") for name in stimuli):
            warn(
                "constant_modulator",
                f"{events.table.path.name}: the modulator '{column}' varies within no condition.",
            )
    if _AMPLITUDE not in claimed:
        _warn_of_unused_amplitudes(events)
    return stimuli


def _modulation(events: Events) -> Floats:
    """Each event's size. A column of words says something else, and a condition with no value is not modulated."""
    table = events.table
    if not (table.find(MODULATION) and table.has_digits(MODULATION)):
        return np.ones(len(table.lines))
    sizes = np.array(table.numbers(MODULATION))
    names = np.array(events.conditions, dtype=object)
    for name in sorted(set(names[events.usable]) - {""}):
        rows = events.usable & (names == name)
        missing = rows & np.isnan(sizes)
        known = sizes[rows & ~missing]
        sizes[missing] = known.mean() if known.size else 1
        if missing.any() and known.size:
            warn(
                "missing_modulation",
                f"{table.path.name}: line {_lines(table, missing)} has no modulation; it is taken as its "
                f"condition's mean, {known.mean():g}.",
            )
    if (sizes[events.usable & (names != "")] != 1).any():
        note(
            "modulated_events",
            f"{table.path.name} has a column '{MODULATION}', which scales each event's response. Effects are those "
            "of an event with a modulation of 1.",
        )
    return sizes


def _warn_of_unused_amplitudes(events: Events) -> None:
    table = events.table
    if not (table.find(_AMPLITUDE) and table.is_numeric(_AMPLITUDE)):
        return
    sizes = np.array(table.numbers(_AMPLITUDE))[events.usable]
    if len(set(sizes[~np.isnan(sizes)])) > 1:
        warn(
            "unused_modulation",
            f"{table.path.name} has a column '{_AMPLITUDE}', by which other software scales each trial. Here it has "
            f"no effect, unless you rename it to '{MODULATION}' or add --set design.modulators={_AMPLITUDE}.",
        )


def _lines(table: TextTable, rows: Bools) -> str:
    return listed(np.array(table.lines)[rows])


def _conditions(table: TextTable, column: str) -> list[str]:
    """An empty name marks a row without one."""
    is_optional = column == DesignConfig().condition_column and table.find(column) is None
    names = [] if is_optional else ["" if is_missing(cell) else cell for cell in table.texts(column)]
    if not any(names):
        others = [
            name for name, cells in table.columns.items() if 1 < len(set(cells)) <= max(2, len(cells) // 2)
        ]
        others = [name for name in others if column_key(name) not in ("onset", "duration")]
        hint = f", such as {listed(map(repr, others))}" if others else ""
        warn(
            "pooled_conditions",
            f"{table.path.name} names no conditions in '{column}', so all rows are pooled as "
            f"'{POOLED_CONDITION}'; --set design.condition_column=NAME chooses another column{hint}.",
        )
        return [POOLED_CONDITION] * len(table.lines)
    return names


def _inside_run(table: TextTable, onsets: Floats, run_seconds: float) -> Bools:
    late = onsets >= run_seconds
    if 2 * late.sum() >= (~np.isnan(onsets)).sum():
        facts = f"{late.sum()} of {len(onsets)} onsets lie past the run's end at {run_seconds:g} s"
        # In milliseconds, even the usual gap between two events is far longer than a run, or than any trial.
        if np.median(np.diff(np.unique([0, *onsets[~np.isnan(onsets)]]))) < _LONGEST_GAP:
            raise AbortedRunError(f"{table.path}: {facts}, so the run is too short, and was probably aborted")
        raise DataError(f"{table.path}: {facts}; are they in milliseconds? BIDS wants seconds")
    if late.any():
        warn(
            "event_left_out",
            f"{table.path.name}: line {_lines(table, late)} starts after the run's end at {run_seconds:g} s "
            "and is left out.",
        )
    return ~late


def _fill_durations(table: TextTable, durations: Floats, conditions: list[str], usable: Bools) -> None:
    missing = usable & np.isnan(durations)
    names = np.array(conditions, dtype=object)
    for name in sorted(set(names[missing])):
        rows, known = missing & (names == name), durations[usable & ~missing & (names == name)]
        durations[rows] = np.median(known) if known.size else 0
        rule = f"its condition's median, {np.median(known):g} s" if known.size else "an impulse"
        warn(
            "missing_duration",
            f"{table.path.name}: line {_lines(table, rows)} has no duration; it is taken as {rule}.",
        )


def _check_durations(table: TextTable, durations: Floats, run_seconds: float) -> None:
    if np.median(durations) > run_seconds:
        raise DataError(
            f"{table.path}: most durations are longer than the run's {run_seconds:g} s; "
            "are they in milliseconds? BIDS wants seconds"
        )


def _check_overlap(table: TextTable, onsets: Floats, durations: Floats, conditions: Array) -> None:
    """No condition lasts a minute and starts again twice in that time, but 200 ms, read as seconds, does."""
    for name in sorted(set(conditions) - {""}):
        gaps = np.diff(np.unique(onsets[conditions == name]))
        duration = np.median(durations[conditions == name])
        if len(gaps) > 1 and duration > max(_LONGEST_TRIAL, 2 * np.median(gaps)):
            raise DataError(
                f"{table.path}: the events of '{name}' last {duration:g} s, but start {np.median(gaps):g} s apart; "
                "are the durations in milliseconds? BIDS wants seconds"
            )


def _all_named(table: TextTable) -> list[str]:
    """For a caller that makes its own conditions, so that only the rules for times depend on these."""
    return table.texts("trial_type") if table.find("trial_type") else [POOLED_CONDITION] * len(table.lines)
