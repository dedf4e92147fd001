"""The subjects' classical results that a group analysis starts from, and the files that it makes."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import DEFAULT_MODEL, Config
from bayesbold.dataset.index import is_selected, unmatched_labels
from bayesbold.dataset.labels import bids_labels
from bayesbold.dataset.runs import NATIVE, RUN_SPACES, T1W, join_entities, parse_entities, visible, without
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.fingerprints import Fingerprint, model_settings
from bayesbold.derivatives.masks import mask_contents
from bayesbold.derivatives.reading import Result, read_result
from bayesbold.derivatives.results import ContrastFiles, provenance_of
from bayesbold.derivatives.sidecars import StatmapSidecar
from bayesbold.derivatives.store import Contents, FileSet
from bayesbold.design.contrasts import parse_contrast
from bayesbold.design.second_level import Columns, SecondLevel, SubjectMaps
from bayesbold.errors import DataError, Failures, MissingInputError, UsageError, keep_going
from bayesbold.notices import warn
from bayesbold.text import listed

_OWN_SPACES = (*RUN_SPACES, T1W, "anat")
Found = dict[str, dict[str, Result]]
"""Under the entities that they share, and by subject."""
log = logging.getLogger("bayesbold")


def find_results(out_dir: Path, subjects: Sequence[str], config: Config, failures: Failures) -> Found:
    """Results in a template's space with runs combined. A request that none of them meets is added to `failures`."""
    found: Found = defaultdict(dict)
    for subject in subjects:
        for marker in visible((out_dir / f"sub-{subject}").glob("**/*_stat-effect_desc-glm_statmap.json")):
            entities = parse_entities(marker)
            if (
                is_selected(entities, config)
                and entities.get("space", NATIVE) not in _OWN_SPACES
                and "run" not in entities
            ):
                with keep_going(failures):
                    found[join_entities(without(entities, "sub", "stat", "desc"))][subject] = read_result(
                        marker
                    )
    if not (found := {stem: each for stem, each in found.items() if each}):
        raise MissingInputError(
            f"{out_dir}: it has no selected results in a template's space; first run the participant level "
            "with --space TEMPLATE, and without --per-run"
        )
    failures += unmatched_labels([parse_entities(Path(stem)) for stem in found], config, out_dir)
    found = _in_space(found, config.space) if config.space != NATIVE else found
    return _of_contrasts(found, config, failures) if config.contrasts else found


def _first(results: Mapping[str, Result]) -> StatmapSidecar:
    return next(iter(results.values())).sidecar


def _in_space(found: Found, space: str) -> Found:
    """The participant level may have fallen back to another template than the one that was asked for."""
    name, *modifiers = space.split(":")
    named = {
        stem: each for stem, each in found.items() if {f"space-{name}", *modifiers} <= set(stem.split("_"))
    }
    if not (
        chosen := named
        or {stem: each for stem, each in found.items() if _first(each).options["space"] == space}
    ):
        spaces = listed({parse_entities(Path(stem))["space"] for stem in found})
        raise UsageError(
            f"--space {space}: the subjects' results are in {spaces}; run the participant level in it first"
        )
    return chosen


def _of_contrasts(found: Found, config: Config, failures: Failures) -> Found:
    chosen: Found = {}
    for name, expression in config.contrasts.items():
        own = {stem: each for stem, each in found.items() if _first(each).contrast.name == name}
        asked, stored = parse_contrast(expression), [_first(each).contrast for each in own.values()]
        if own and all(
            each.weights.keys() == asked.keys()
            and np.allclose([each.weights[key] for key in asked], list(asked.values()))
            for each in stored
        ):
            chosen |= own
            continue
        names = listed(dict.fromkeys(_first(each).contrast.name for each in found.values()))
        cause = f"the subjects' is {stored[0].expression}" if own else f"the subjects have only {names}"
        way_on = (
            "the group level takes their contrasts as they are, so run the participant level with it first"
        )
        failures.append(UsageError(f"--contrast {name}={expression}: {cause}; {way_on}"))
    return chosen


def stored_options(found: Found) -> list[Mapping[str, Any]]:
    """Those with which each result was made."""
    return [result.sidecar.options for results in found.values() for result in results.values()]


def check_models(found: Found, config: Config) -> None:
    """The group level has one model. Others are accepted where they are the subjects', as one script passes them."""
    folders = {result.folder for results in found.values() for result in results.values()}
    for name in (each for each in config.model if each != DEFAULT_MODEL and folders):
        if not any(any(folder.glob(f"*_desc-{name}_statmap.json")) for folder in folders):
            raise UsageError(
                f"--model {name}: the group level can only fit {DEFAULT_MODEL}; leave the flag out"
            )
        log.warning("--model %s has no use at the group level, which fits %s.", name, DEFAULT_MODEL)


def subject_maps(stem: str, results: dict[str, Result], selected: Sequence[str]) -> list[SubjectMaps]:
    """The files of results that all estimate one contrast."""
    first, maps = next(iter(results.values())), []
    for label, result in results.items():
        effect, variance = result.path("effect"), result.path("variance")
        if result.sidecar.contrast.weights != first.sidecar.contrast.weights:
            raise DataError(
                f"{effect}: its contrast has other weights than the same name in {first.path('effect').name}"
            )
        maps.append(SubjectMaps(label, effect, variance, result.folder / result.preparation.sidecar.underlay))
    if absent := [f"sub-{label}" for label in selected if label not in results]:
        warn(f"There is no result of {listed(absent)} for {stem}; the group goes without.")
    if troubled := [f"sub-{label}" for label, result in results.items() if result.sidecar.warnings]:
        warn(f"The results of {listed(troubled)} carry warnings; read their reports.")
    return maps


class GroupFiles:
    """The mask's set, and the names of the results for the mean and for each slope."""

    def __init__(
        self, stem: str, subjects: Sequence[SubjectMaps], columns: Columns, config: Config, output: Output
    ) -> None:
        self._stem, self._columns, self._config = stem, columns, config
        self.space = parse_entities(Path(stem))["space"]
        paths = [path for each in subjects for path in (each.effect, each.variance)]
        self._sources = [output.uri(path) for path in paths]
        images = (config.mask, config.atlas, config.lesion_mask)
        fingerprint = Fingerprint(paths, columns, config.group.min_coverage, *images)
        self.mask = FileSet(output.root / "group" / f"{stem}_desc-brain_mask.json", fingerprint)

    def term(self, covariate: str, example: Result, chosen: ChosenModel) -> ContrastFiles:
        """A covariate's slope, or for "" the mean, of the contrast that `example` estimates."""
        entities, _, label = self._stem.rpartition("_contrast-")
        entry = example.sidecar.contrast
        if covariate:
            label += bids_labels(f"By {each}" for each in self._columns if each)[f"By {covariate}"]
            entry = entry.model_copy(update={"name": f"{entry.name} by {covariate}"})
        # Format 1 fingerprints a slope's prior in its covariate's units, and the classical result like the model's.
        rate = chosen.options.model_dump()["precision_rate"] / float(np.mean(self._columns[covariate] ** 2))
        in_units = ChosenModel(chosen.model, chosen.options.model_copy(update={"precision_rate": rate}))
        fingerprint = Fingerprint(self.mask.fingerprint, model_settings(in_units, self._config))
        provenance = provenance_of(entry, self.mask, self._config, sources=self._sources)
        return ContrastFiles(self.mask.marker.parent, entities, label, provenance, lambda *_: fingerprint)

    def contents(self, level: SecondLevel) -> list[Contents]:
        """Of the mask's set."""
        return [mask_contents(level.anatomy, self._stem, subjects=level.subjects, space=self.space)]
