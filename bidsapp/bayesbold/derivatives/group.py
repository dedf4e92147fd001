"""The subjects' classical results that a group analysis starts from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.dataset.index import is_selected, unmatched_labels
from bayesbold.dataset.runs import NATIVE, RUN_SPACES, T1W, join_entities, parse_entities, visible, without
from bayesbold.dataset.surfaces.names import FSNATIVE
from bayesbold.derivatives.reading import Result, read_result
from bayesbold.derivatives.sidecars import StatmapSidecar
from bayesbold.design.contrasts import parse_rows
from bayesbold.errors import Failures, MissingInputError, UsageError, keep_going
from bayesbold.notices import warn
from bayesbold.text import listed

_OWN_SPACES = (*RUN_SPACES, T1W, "anat", FSNATIVE)
Found = dict[str, dict[str, Result]]
"""Under the entities that they share, and by subject."""


def find_results(out_dir: Path, subjects: Sequence[str], config: Config, failures: Failures) -> Found:
    """Results in a template's space with runs combined. A request that none of them meets is added to `failures`."""
    found: Found = defaultdict(dict)
    # A result that combines sessions names none.
    selection = replace(config.selection, session_label=[]) if "ses" in config.combine else config.selection
    for subject in subjects:
        for marker in visible((out_dir / f"sub-{subject}").glob("**/*_stat-effect_desc-glm_statmap.json")):
            entities = parse_entities(marker)
            is_in_template = entities.get("space", NATIVE) not in _OWN_SPACES
            is_combined = not {"run", *config.combine} & set(entities)
            if is_selected(entities, selection) and is_in_template and is_combined:
                stem = join_entities(without(entities, "sub", "stat", "desc"))
                with keep_going(failures):
                    found[stem][subject] = read_result(marker)
    found = {stem: results for stem, results in found.items() if results}
    if not found:
        raise MissingInputError(
            f"{out_dir}: it has no selected results in a template's space; first run the participant level "
            "with --space TEMPLATE, and without --per-run"
        )
    failures += unmatched_labels([parse_entities(Path(stem)) for stem in found], selection, out_dir)
    found = _in_space(found, config.space) if config.space != NATIVE else found
    return _of_contrasts(found, config.contrasts, failures) if config.contrasts else found


def _first(results: Mapping[str, Result]) -> StatmapSidecar:
    return next(iter(results.values())).sidecar


def _in_space(found: Found, space: str) -> Found:
    """The participant level may have fallen back to another template than the one that was asked for."""
    name, *modifiers = space.split(":")
    entities = {f"space-{name}", *modifiers}
    chosen = {stem: results for stem, results in found.items() if entities <= set(stem.split("_"))}
    if not chosen:
        chosen = {
            stem: results for stem, results in found.items() if _first(results).options["space"] == space
        }
    if not chosen:
        spaces = listed({parse_entities(Path(stem))["space"] for stem in found})
        raise UsageError(
            f"--space {space}: the subjects' results are in {spaces}; run the participant level in it first"
        )
    return chosen


def _of_contrasts(found: Found, expressions: Mapping[str, str], failures: Failures) -> Found:
    chosen: Found = {}
    for name, expression in expressions.items():
        asked = parse_rows(expression)
        if isinstance(asked, list):
            warn(
                "contrast_skipped",
                f"The F contrast '{name}' has no effect to carry to the group level, and is passed over.",
            )
            continue
        named = {stem: results for stem, results in found.items() if _first(results).contrast.name == name}
        stored = [_first(results).contrast for results in named.values()]
        if named and all(_same_weights(contrast.weights, asked) for contrast in stored):
            chosen |= named
            continue
        names = listed(dict.fromkeys(_first(results).contrast.name for results in found.values()))
        cause = f"the subjects' is {stored[0].expression}" if named else f"the subjects have only {names}"
        way_on = (
            "the group level takes their contrasts as they are, so run the participant level with it first"
        )
        failures.append(UsageError(f"--contrast {name}={expression}: {cause}; {way_on}"))
    return chosen


def _same_weights(stored: Mapping[str, float], asked: Mapping[str, float]) -> bool:
    return stored.keys() == asked.keys() and np.allclose([stored[key] for key in asked], list(asked.values()))


def stored_options(found: Found) -> list[Mapping[str, Any]]:
    """Those with which each result was made."""
    return [result.sidecar.options for results in found.values() for result in results.values()]


def is_any_on_surface(found: Found) -> bool:
    """Whether some of the results lie on a surface."""
    return any(
        result.preparation.sidecar.surface for results in found.values() for result in results.values()
    )


def check_models(found: Found, config: Config) -> None:
    """A model that cannot take one map is accepted where it is the subjects', as one script passes it."""
    folders = {result.folder for results in found.values() for result in results.values()}
    for name in (chosen.name for chosen in choose_models(config) if not chosen.serves_groups):
        if not any(any(folder.glob(f"*_desc-{name}_statmap.json")) for folder in folders):
            raise UsageError(
                f"--model {name}: it needs time series or several maps, and a group has one; choose another"
            )
        warn("unused_setting", f"--model {name} has no use at the group level, which has one map to fit.")
