"""Takes conditions, confounds and contrasts from the run level of a BIDS Stats Model."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.arrays import Floats
from bayesbold.config.sections import LONG_ENTITIES, DesignConfig
from bayesbold.dataset.acquisition import Acquisition
from bayesbold.dataset.events import Course, Regressor, read_events
from bayesbold.dataset.runs import NATIVE, Entities, comparable
from bayesbold.dataset.spelling import one_spelling
from bayesbold.dataset.tables import column_key
from bayesbold.errors import DataError, UsageError
from bayesbold.notices import warn
from bayesbold.stats_models.nodes import (
    LaterNodes,
    Weights,
    contrast_rows,
    has_f_dummies,
    is_f_contrast,
    read_later_nodes,
)
from bayesbold.stats_models.transformations import many, matches, run_instructions
from bayesbold.text import listed, read_json

_OF_DERIVATIVES = ("space", "cohort", "res", "desc", "suffix", "datatype", "extension", "echo")
_INTERCEPT = ("1", "intercept")
Applied = tuple[
    dict[str, Course], DesignConfig, dict[str, Weights | list[Weights]], Mapping[str, Floats] | None
]
"""A run's conditions, the settings of its design, its contrasts and its table of confounds."""


@dataclass(frozen=True)
class StatsModel:
    """What a BIDS Stats Model says of the first level."""

    path: Path
    selection: Mapping[str, list[Any]]
    instructions: list[dict[str, Any]]
    columns: list[str]
    settings: Mapping[str, Any]
    """Its say on `DesignConfig`."""
    convolved: list[str]
    contrasts: Mapping[str, Weights | list[Weights]]
    """An F contrast has a list of rows."""
    dummy_contrasts: list[str]
    has_f_dummies: bool
    unused: list[str]
    nodes: LaterNodes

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
        nodes = read_later_nodes(document, node)
        unused = list(nodes.refusals)
        model, steps = node["Model"], node.get("Transformations", {})
        if steps.get("Transformer", "pybids-transforms-v1") != "pybids-transforms-v1":
            raise ValueError(f"its Transformer is {steps['Transformer']}, not pybids-transforms-v1")
        instructions = steps.get("Instructions", [])
        convolutions = [each for each in instructions if each["Name"] == "Convolve"]
        convolutions += [_as_convolve(model["HRF"], unused)] if "HRF" in model else []
        unused += [f"Model.{key}" for key in ("Formula", "Software") if key in model]
        dummy = node.get("DummyContrasts")
        return cls(
            path=path,
            selection={
                LONG_ENTITIES.get(key, key): many(each) for key, each in document.get("Input", {}).items()
            },
            instructions=[*instructions, *convolutions[len(convolutions) - ("HRF" in model) :]],
            columns=[str(name) for name in model["X"] if str(name) not in _INTERCEPT],
            settings=_settings(convolutions, model.get("Options", {}), unused),
            convolved=[name for each in convolutions for name in many(each.get("Output", each["Input"]))],
            contrasts={
                each["Name"]: contrast_rows(each) if is_f_contrast(each) else contrast_rows(each)[0]
                for each in node.get("Contrasts", [])
            },
            dummy_contrasts=[] if dummy is None else [str(name) for name in dummy.get("Contrasts", ["*"])],
            has_f_dummies=has_f_dummies(node),
            unused=unused,
            nodes=nodes,
        )

    def selects(self, entities: Entities, combined: Collection[str] = ()) -> bool:
        """Whether `Input` takes this raw run, or a result that may lack the `combined` entities."""
        own = comparable(entities)
        return all(
            any(comparable({key: str(value)})[key] == own.get(key) for value in values)
            for key, values in self.selection.items()
            if key not in _OF_DERIVATIVES and (key in own or key not in combined)
        )

    def select_space(self, asked: str) -> str:
        """The output space, given the value of --space. `Input.space` stands for that flag."""
        spaces = [str(space) for space in self.selection.get("space", [])]
        if asked == NATIVE and len(spaces) == 1:
            modifiers = [
                f"{key}-{self.selection[key][0]}" for key in ("cohort", "res", "den") if key in self.selection
            ]
            return ":".join([*spaces, *modifiers])
        if spaces and asked.partition(":")[0] not in spaces:
            raise UsageError(
                f"{self.path}: its Input.space is {listed(spaces)}; choose one of these with --space"
            )
        return asked

    def apply(self, run: Acquisition, config: DesignConfig) -> Applied:
        """Names in X that are variables of the events, or that a contrast tests, are conditions; the rest confounds."""
        timing = run.timing
        events = read_events(run.events, None, timing.seconds, config.onset_shift_seconds)
        found = run_instructions(self.path, self.instructions, self.columns, events, timing, run.confounds)
        confounds = (
            None
            if run.confounds is None
            else {**run.confounds, **{column_key(k): v for k, v in found.confounds.items()}}
        )
        available = {
            **found.of_events,
            **{alias: found.of_events[name] for alias, name in _aliases(found.of_events, self.columns)},
        }
        stimuli: dict[str, Course] = {}
        for name in (name for pattern in self.columns for name in available if matches(name, [pattern])):
            if (course := available[name]) is None:
                raise DataError(f"{self.path}: '{name}' in X holds text; apply Factor to it first")
            # The design adds each condition's derivative itself.
            if not (
                self.settings.get("hrf_derivative")
                and name.removesuffix("_derivative") in stimuli
                and name not in stimuli
            ):
                stimuli[name] = course
        rest = [
            pattern for pattern in self.columns if not any(matches(name, [pattern]) for name in available)
        ]
        # A level of a factor may be missing from a run, and is then no confound.
        if absent := [name for name in rest if "." in name or matches(name, self.convolved)]:
            warn(
                "absent_variable",
                f"{run.events.name} has no events of {listed(absent)}, which {self.path.name} names.",
            )
        if not stimuli:
            names = listed(found.of_events, 20)
            raise DataError(f"{self.path}: its X names no variable of {run.events.name}, which has {names}")
        if plain := [name for name in stimuli if name in found.unconvolved]:
            warn(
                "unconvolved_variable",
                f"{self.path.name} does not convolve {listed(plain)}; "
                "BayesBOLD convolves every variable of the events.",
            )
        dummies = {name: {name: 1.0} for name in stimuli if matches(name, self.dummy_contrasts)}
        dummies |= {
            name: {name: 1.0}
            for name in self.dummy_contrasts
            if name not in _INTERCEPT and not set(name) & set("*?[")
        }
        contrasts: dict[str, Weights | list[Weights]] = {
            name: [weights] if self.has_f_dummies else weights for name, weights in dummies.items()
        }
        contrasts |= self.contrasts
        tested = {name for each in contrasts.values() for row in many(each) for name in row}
        for pattern in tuple(rest):
            own = {name: values for name, values in (confounds or {}).items() if matches(name, [pattern])}
            if tested & set(own):
                rest = [each for each in (*rest, *own) if each != pattern and each not in tested]
            for name in sorted(tested & set(own)):
                filled = np.nan_to_num(own[name], nan=np.nanmean(own[name]))
                stimuli[name] = Regressor(timing.frame_times, filled)
        if self.unused:
            warn(
                "unused_model_part",
                f"These parts of {self.path.name} are not used: {listed(self.unused, 40)}.",
            )
        for key in (
            each
            for each in config.model_fields_set & set(self.settings)
            if getattr(config, each) != self.settings[each]
        ):
            warn("unused_setting", f"design.{key} has no use beside {self.path.name}, which sets it.")
        design = config.model_copy(
            update={**self.settings, "confounds": [name for name in rest if name not in absent]}
        )
        return stimuli, design, contrasts, confounds


def _aliases(names: Iterable[str], wanted: list[str]) -> list[tuple[str, str]]:
    """pandas writes the level 1 as `1.0` in a run that has an n/a in its column."""
    return [(alias, name) for name, alias in one_spelling(names, wanted).items() if alias != name]


def _as_convolve(hrf: dict[str, Any], unused: list[str]) -> dict[str, Any]:
    family, *extras = (part.strip().lower() for part in str(hrf.get("Model", "spm")).split("+"))
    unused += ["Model.HRF.Parameters"] if "Parameters" in hrf else []
    extra = {key: key.lower() in extras for key in ("Derivative", "Dispersion")}
    return {"Name": "Convolve", "Input": hrf["Variables"], "Model": family, **extra}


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
    if "HighPassFilterCutoffHz" in options:
        if not 0 < (hertz := float(options["HighPassFilterCutoffHz"] or 0)) < np.inf:
            raise ValueError("its HighPassFilterCutoffHz must be a positive number")
        settings["high_pass_seconds"] = 1 / hertz
    unused += [
        f"Model.Options.{key}" for key in options if key not in ("HighPassFilterCutoffHz", "Description")
    ]
    return settings
