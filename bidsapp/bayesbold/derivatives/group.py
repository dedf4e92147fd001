"""The subjects' classical results that a group analysis starts from, and the files that it makes."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.index import is_selected
from bayesbold.dataset.labels import bids_labels
from bayesbold.dataset.runs import NATIVE, RUN_SPACES, T1W, join_entities, parse_entities, visible, without
from bayesbold.derivatives.description import Output
from bayesbold.derivatives.fingerprints import Fingerprint, model_settings
from bayesbold.derivatives.masks import mask_contents
from bayesbold.derivatives.reading import Result, read_result
from bayesbold.derivatives.results import ContrastFiles, provenance_of
from bayesbold.derivatives.store import Contents, FileSet
from bayesbold.design.second_level import Columns, SecondLevel, SubjectMaps
from bayesbold.errors import DataError, MissingInputError
from bayesbold.notices import warn
from bayesbold.text import listed

_OWN_SPACES = (*RUN_SPACES, T1W, "anat")


def find_results(out_dir: Path, subjects: Sequence[str], config: Config) -> dict[str, dict[str, Result]]:
    """Results in a template's space with runs combined, under the entities that they share and by subject."""
    found: dict[str, dict[str, Result]] = defaultdict(dict)
    for subject in subjects:
        for marker in visible((out_dir / f"sub-{subject}").glob("**/*_stat-effect_desc-glm_statmap.json")):
            entities = parse_entities(marker)
            if (
                is_selected(entities, config)
                and entities.get("space", NATIVE) not in _OWN_SPACES
                and "run" not in entities
            ):
                result = read_result(marker)
                if not config.contrasts or result.sidecar.contrast.name in config.contrasts:
                    found[join_entities(without(entities, "sub", "stat", "desc"))][subject] = result
    if not found:
        raise MissingInputError(
            f"{out_dir}: it has no selected results in a template's space; first run the participant level "
            "with --space TEMPLATE, and without --per-run"
        )
    # The participant level may have fallen back to another template than the one that was asked for.
    in_space = {stem: each for stem, each in found.items() if f"_space-{config.space.split(':')[0]}_" in stem}
    return in_space or dict(found)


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
