"""Runs a BIDS Stats Model's instructions on one run's variables, in their order, through pybids."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Floats
from bayesbold.dataset.events import Events, Regressor, Stimulus
from bayesbold.dataset.tables import column_key, is_missing
from bayesbold.dataset.timing import Timing
from bayesbold.errors import DataError
from bayesbold.in_memory import File

Step = Mapping[str, Any]
_CONFOUNDS = "regressors"
_RESCALINGS = ("scale", "demean")


def many(value: Any) -> list[Any]:
    """The specification lets a list of one be written as its element."""
    return value if isinstance(value, list) else [value]


def matches(name: str, patterns: Sequence[str]) -> bool:
    """As in a shell."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


@dataclass(frozen=True)
class Variables:
    """What the instructions leave."""

    of_events: dict[str, Stimulus | Regressor | None]
    """None for one that holds text."""
    confounds: dict[str, Floats]
    """Those that an instruction has read or made."""
    unconvolved: set[str]


def run_instructions(
    model: Path,
    steps: Sequence[Step],
    wanted: Sequence[str],
    events: Events,
    timing: Timing,
    confounds: Mapping[str, Floats] | None,
) -> Variables:
    """`wanted` are the names in X. `confounds` is None for a raw run, whose confounds are not known yet."""
    named = [
        str(name) for step in steps for key in ("Input", "Other", "By") for name in many(step.get(key, []))
    ]
    collection = _collection(
        events, timing, {k: v for k, v in (confounds or {}).items() if matches(k, named)}
    )
    variables = collection.variables
    convolved: dict[str, tuple[Stimulus | None, Floats]] = {}
    for written in steps:
        _add_levels(collection, many(written.get("Input", [])))
        if (step := _runnable(written, variables, confounds is None)) is None:
            continue
        before = {
            name: _sparse(each) for name, each in variables.items() if matches(name, step.get("Input", []))
        }
        _apply(model, step, collection, events.table.path)
        if step["Name"].lower() == "convolve":
            convolved |= {
                name: (before[source], _values(variables[name]))
                for source, name in _outputs(step, before)
                if name in variables
            }
    _add_levels(collection, wanted)
    found = Variables({}, {}, set())
    for name, variable in variables.items():
        # A column that is a convolution and no more keeps its events, and so its exact timing in every slice.
        stimulus = next(
            (each for each, values in convolved.values() if np.array_equal(values, _values(variable))), None
        )
        if variable.source == _CONFOUNDS:
            found.confounds[name] = np.interp(
                np.arange(timing.volumes) * timing.repetition_time, *_dense(variable)
            )
        elif stimulus:
            found.of_events[name] = stimulus
        elif hasattr(variable, "onset"):
            found.of_events[name] = _sparse(variable)
            found.unconvolved.add(name)
        else:
            found.of_events[name] = Regressor(*_dense(variable))
    return found


def transform_columns(
    model: Path, steps: Sequence[Step], columns: Mapping[str, Array], table: File
) -> dict[str, Array]:
    """The same for the columns of participants.tsv."""
    import pandas as pd
    from bids.variables import BIDSVariableCollection, SimpleVariable

    def variable(name: str, values: Array) -> Any:
        is_whole = values.dtype.kind == "f" and (values == np.rint(values)).all()
        amplitudes = pd.Series(
            values.astype(int) if is_whole else values.tolist(),
            dtype=None if values.dtype.kind == "f" else object,
        )
        rows = pd.DataFrame(
            {"amplitude": amplitudes, "subject": [f"{number:06}" for number in range(len(values))]}
        )
        return SimpleVariable(name, rows, "participants")

    collection = BIDSVariableCollection([variable(*each) for each in columns.items()])
    for step in steps:
        _apply(model, step, collection, table)
    return {name: _values(each) for name, each in collection.variables.items()}


def _apply(model: Path, step: Step, collection: Any, table: File) -> None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _transformer().transform(collection, [dict(step)])
    except Exception as error:  # pybids lets the errors of pandas through as they come
        raise DataError(f"{model}: pybids cannot apply {step['Name']} to {table.name}: {error}") from None


def _transformer() -> Any:
    from bids.modeling import transformations

    class Scale(transformations.Scale):  # type: ignore[misc]
        """pybids's own fails on a dense variable, such as a confound, which it holds as a table of one column."""

        def _transform(
            self, data: Any, demean: bool = True, rescale: bool = True, replace_na: str | None = None
        ) -> Any:
            return super()._transform(
                data if data.ndim == 1 else data.iloc[:, 0], demean, rescale, replace_na
            )

    # A step given to `register` would never be run.
    steps = SimpleNamespace(**vars(transformations) | {"Scale": Scale})
    return transformations.TransformerManager(steps, keep_history=False)


def _collection(events: Events, timing: Timing, confounds: Mapping[str, Floats]) -> Any:
    import pandas as pd
    from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
    from bids.variables.entities import RunInfo

    table, variables = events.table, []
    run = RunInfo({}, timing.volumes * timing.repetition_time, timing.repetition_time, None, timing.volumes)
    for name in (each for each in table.columns if column_key(each) not in ("onset", "duration")):
        texts = pd.Series([None if is_missing(cell) else cell for cell in table.texts(name)], dtype=object)
        values = pd.Series(table.numbers(name)) if table.is_numeric(name) else texts
        # As pandas reads them, so that Factor names a level `load.1` and not `load.1.0`.
        values = (
            values.astype(int)
            if all(re.fullmatch(r"[+-]?\d+", cell) for cell in table.texts(name))
            else values
        )
        rows = pd.DataFrame({"onset": events.onsets, "duration": events.durations, "amplitude": values})
        if len(rows := rows[events.usable].dropna().reset_index(drop=True)):
            variables.append(SparseRunVariable(name, rows, run, "events"))
    if not variables:
        raise DataError(f"{table.path}: it has no column beside onset and duration for a Stats Model to use")
    for name, values in confounds.items():
        filled = np.where(np.isnan(values), np.nanmean(values), values)
        variables.append(DenseRunVariable(name, filled, run, _CONFOUNDS, 1 / timing.repetition_time))
    return BIDSRunVariableCollection(variables)


def _add_levels(collection: Any, names: Sequence[str]) -> None:
    """`trial_type.x` needs no Factor before it, as in bidspm. The column itself stays."""
    from bids.modeling.transformations import Factor

    for column in {str(name).partition(".")[0] for name in names if "." in str(name)} & set(
        collection.variables
    ):
        if not any(name.startswith(f"{column}.") for name in collection.variables):
            original = collection.variables[column].clone()
            Factor(collection, column)
            collection.variables[column] = original


def _runnable(step: Step, variables: Mapping[str, Any], is_raw: bool) -> Step | None:
    """Without a level that this run lacks, and without rescaling a confound to come, which changes no estimate."""
    inputs, kind = [str(name) for name in many(step.get("Input", []))], step["Name"].lower()
    may_lack = kind == "convolve" or (kind in _RESCALINGS and is_raw and "Output" not in step)
    kept = [not may_lack or any(matches(name, [pattern]) for name in variables) for pattern in inputs]
    if inputs and not any(kept):
        return None
    paired = {key: many(step[key]) for key in ("Input", "Output") if key in step}
    return {
        **step,
        **{
            key: list(np.array(each, object)[kept]) if len(each) == len(kept) else each
            for key, each in paired.items()
        },
    }


def _outputs(step: Step, inputs: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    sources = [name for pattern in step["Input"] for name in inputs if matches(name, [pattern])]
    return zip(sources, step.get("Output", sources), strict=False)


def _values(variable: Any) -> Any:
    return np.array(variable.values).ravel()


def _dense(variable: Any) -> tuple[Floats, Floats]:
    values = np.nan_to_num(_values(variable).astype(float))
    return np.arange(len(values)) / variable.sampling_rate, values


def _sparse(variable: Any) -> Stimulus | None:
    try:
        amplitudes = np.nan_to_num(_values(variable).astype(float))
        used = amplitudes != 0
        return Stimulus(
            np.asarray(variable.onset, float)[used],
            np.asarray(variable.duration, float)[used],
            amplitudes[used],
        )
    except (ValueError, AttributeError):  # text, or a dense variable
        return None
