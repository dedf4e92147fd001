"""Takes conditions, confounds and t contrasts from the run level of a BIDS Stats Model."""

import warnings as python_warnings
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.config.schema import DesignConfig
from bayesbold.dataset.events import Events, Stimulus, read_events
from bayesbold.dataset.runs import Entities, comparable
from bayesbold.dataset.tables import column_key, is_missing
from bayesbold.dataset.timing import Timing
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import warn
from bayesbold.text import listed, read_json

_SHORT_KEYS = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "reconstruction": "rec",
}
Weights = dict[str, float]


def _many(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


@dataclass(frozen=True)
class StatsModel:
    """What a BIDS Stats Model says of the first level."""

    path: Path
    selection: Mapping[str, list[Any]]
    transformations: list[dict[str, Any]]
    columns: list[str]
    settings: Mapping[str, Any]
    """Its say on `DesignConfig`."""
    convolved: list[str]
    contrasts: Mapping[str, Weights]
    dummy_contrasts: list[str]
    unused: list[str]

    @classmethod
    def read(cls, path: Path) -> "StatsModel":
        try:
            return cls._parse(path, read_json(path))
        except (KeyError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise UsageError(f"{path}: it is not a BIDS Stats Model that can be used: {cause}") from None

    @classmethod
    def _parse(cls, path: Path, document: dict[str, Any]) -> "StatsModel":
        node = next((each for each in document["Nodes"] if each["Level"].lower() == "run"), None)
        if node is None:
            raise ValueError("it has no node of the level Run")
        unused = [f"the node '{each['Name']}'" for each in document["Nodes"] if each is not node]
        model, steps = node["Model"], node.get("Transformations", {})
        if steps.get("Transformer", "pybids-transforms-v1") != "pybids-transforms-v1":
            raise ValueError(f"its Transformer is {steps['Transformer']}, not pybids-transforms-v1")
        instructions = steps.get("Instructions", [])
        convolutions = [each for each in instructions if each["Name"] == "Convolve"]
        convolutions += [{"Input": model["HRF"]["Variables"], **model["HRF"]}] if "HRF" in model else []
        unused += [f"Model.{key}" for key in ("Formula", "Software") if key in model]
        dummy = node.get("DummyContrasts")
        return cls(
            path=path,
            selection={
                _SHORT_KEYS.get(key, key): _many(each) for key, each in document.get("Input", {}).items()
            },
            transformations=[each for each in instructions if each["Name"] != "Convolve"],
            columns=[str(name) for name in model["X"] if name not in (1, "1", "intercept")],
            settings=_settings(convolutions, model.get("Options", {}), unused),
            convolved=[name for each in convolutions for name in _many(each["Input"])],
            contrasts=_t_contrasts(node.get("Contrasts", []), unused),
            dummy_contrasts=[] if dummy is None else [str(name) for name in dummy.get("Contrasts", ["*"])],
            unused=unused,
        )

    def selects(self, entities: Entities) -> bool:
        own = comparable(entities)
        return all(
            any(comparable({key: str(value)})[key] == own.get(key) for value in values)
            for key, values in self.selection.items()
        )

    def apply(
        self, events_path: Path, timing: Timing, config: DesignConfig
    ) -> tuple[dict[str, Stimulus], DesignConfig, dict[str, Weights]]:
        """Names in X that are variables of the events become conditions; the rest are confounds."""
        events = read_events(events_path, None, timing.volumes * timing.repetition_time)
        variables = self._transformed(events, timing)
        names = dict.fromkeys(
            name for pattern in self.columns for name in variables if _matches(name, [pattern])
        )
        stimuli = {name: self._stimulus(name, variables[name]) for name in names}
        rest = [pattern for pattern in self.columns if not any(_matches(name, [pattern]) for name in names)]
        # A level of a factor may be missing from a run, and is then no confound.
        absent = [name for name in rest if "." in name or _matches(name, self.convolved)]
        if absent:
            warn(f"{events_path.name} has no events of {listed(absent)}, which {self.path.name} names.")
        if plain := [name for name in names if not _matches(name, self.convolved)]:
            warn(
                f"{self.path.name} does not convolve {listed(plain)}; BayesBOLD convolves every variable of the events."
            )
        if self.unused:
            warn(f"These parts of {self.path.name} are not used: {listed(self.unused, 40)}.")
        design = config.model_copy(
            update={**self.settings, "confounds": [name for name in rest if name not in absent]}
        )
        dummies = {name: {name: 1.0} for name in names if _matches(name, self.dummy_contrasts)}
        return stimuli, design, dummies | dict(self.contrasts)

    def _transformed(self, events: Events, timing: Timing) -> dict[str, Any]:
        import pandas as pd
        from bids.modeling.transformations import TransformerManager
        from bids.variables import BIDSRunVariableCollection, SparseRunVariable
        from bids.variables.entities import RunInfo

        table, seconds = events.table, timing.volumes * timing.repetition_time
        run = RunInfo({}, seconds, timing.repetition_time, None, timing.volumes)
        variables = []
        for name in (each for each in table.columns if column_key(each) not in ("onset", "duration")):
            texts = [None if is_missing(cell) else cell for cell in table.texts(name)]
            values = (
                pd.Series(table.numbers(name)) if table.is_numeric(name) else pd.Series(texts, dtype=object)
            )
            rows = pd.DataFrame({"onset": events.onsets, "duration": events.durations, "amplitude": values})
            if len(rows := rows[events.usable].dropna().reset_index(drop=True)):
                variables.append(SparseRunVariable(name, rows, run, "events"))
        if not variables:
            raise DataError(
                f"{table.path}: it has no column beside onset and duration for {self.path.name} to use"
            )
        collection = BIDSRunVariableCollection(variables)
        for step in self.transformations:
            try:
                with python_warnings.catch_warnings():
                    python_warnings.simplefilter("ignore")
                    TransformerManager(keep_history=False).transform(collection, [step])
            except Exception as error:  # pybids lets the errors of pandas through as they come
                raise DataError(
                    f"{self.path}: pybids cannot apply {step['Name']} to {table.path.name}: {error}"
                ) from None
        return dict(collection.variables)

    def _stimulus(self, name: str, variable: Any) -> Stimulus:
        if not hasattr(variable, "onset"):
            raise DataError(
                f"{self.path}: '{name}' was resampled to a dense variable, which is not supported"
            )
        try:
            amplitudes = np.nan_to_num(np.asarray(variable.values, float).ravel())
        except ValueError:
            raise DataError(f"{self.path}: '{name}' in X holds text; apply Factor to it first") from None
        used = amplitudes != 0
        return Stimulus(
            np.asarray(variable.onset, float)[used],
            np.asarray(variable.duration, float)[used],
            amplitudes[used],
        )


def _matches(name: str, patterns: list[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _settings(
    convolutions: list[dict[str, Any]], options: dict[str, Any], unused: list[str]
) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    responses = {(str(each.get("Model", "spm")), bool(each.get("Derivative"))) for each in convolutions}
    if len(responses) > 1:
        raise ValueError("its variables have different responses, and one must serve for all")
    for response, has_derivative in responses:
        family = response.split("+")[0].strip().lower()
        if family not in ("spm", "glover"):
            raise ValueError(f"its response '{response}' is neither spm nor glover")
        settings |= {"hrf": family, "hrf_derivative": has_derivative or "derivative" in response}
    if any(each.get("Dispersion") or "dispersion" in str(each.get("Model")) for each in convolutions):
        unused.append("the dispersion derivative")
    unused += ["Model.HRF.Parameters" for each in convolutions if "Parameters" in each]
    if "HighPassFilterCutoffHz" in options:
        settings["high_pass_seconds"] = 1 / float(options["HighPassFilterCutoffHz"])
    unused += [
        f"Model.Options.{key}" for key in options if key not in ("HighPassFilterCutoffHz", "Description")
    ]
    return settings


def _t_contrasts(contrasts: list[dict[str, Any]], unused: list[str]) -> dict[str, Weights]:
    found = {}
    for each in contrasts:
        if each.get("Test", "t") not in ("t", "pass") or any(
            isinstance(row, list) for row in each["Weights"]
        ):
            unused.append(f"the F contrast '{each['Name']}'")
            continue
        pairs = zip(each["ConditionList"], each["Weights"], strict=True)
        found[each["Name"]] = {str(name): float(Fraction(str(w))) for name, w in pairs if Fraction(str(w))}
    return found
