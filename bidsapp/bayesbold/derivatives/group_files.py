"""The files that a second-level analysis makes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesbold.config.models import ChosenModel, choose_model
from bayesbold.config.schema import DEFAULT_MODEL, Config
from bayesbold.derivatives.cohorts import CohortInput, capitalised_labels
from bayesbold.derivatives.fingerprints import Fingerprint, model_settings
from bayesbold.derivatives.masks import mask_contents
from bayesbold.derivatives.results import ContrastFiles, provenance_of
from bayesbold.derivatives.store import Contents, FileSet
from bayesbold.design.group_design import GroupDesign, Term
from bayesbold.design.second_level import SecondLevel
from bayesbold.inference.group import group_fields


class GroupFiles:
    """The mask's set, and the names of each term's results."""

    def __init__(
        self,
        cohort: CohortInput,
        design: GroupDesign,
        config: Config,
        folder: Path,
        uri: Callable[[Path], str],
    ) -> None:
        self._cohort, self._design, self._config = cohort, design, config
        maps = [each for subject in cohort.subjects for each in subject.maps]
        paths = [path for each in maps for path in each.paths]
        self._sources = [uri(path) for path in paths]
        parts = (
            paths,
            design.columns,
            config.group.min_coverage,
            config.mask,
            config.atlas,
            config.lesion_mask,
        )
        fingerprint = Fingerprint(
            *parts,
            [each.weight for each in maps],
            config.volume,
            config.laterality_regions,
            former={"0.1.0": Fingerprint(*parts)},
        )
        self.mask = FileSet(folder / f"{cohort.name}_desc-brain_mask.json", fingerprint)

    def term(self, term: Term) -> ContrastFiles:
        """The mean has the contrast's own label, and every other term adds its name."""
        cohort, entry = self._cohort, self._cohort.contrast
        labels = capitalised_labels([each.name for each in self._design.terms if each.name])
        entry = entry.model_copy(update={"name": f"{entry.name} {term.name}"}) if term.name else entry
        provenance = provenance_of(entry, self.mask, self._config, sources=self._sources)
        former = {"0.1.0": self._former_fingerprint(term)}
        first_model = group_fields(self._config)[0].name

        def recipe(*model: object) -> Fingerprint:
            return Fingerprint(
                self.mask.fingerprint,
                term.weights,
                term.groups,
                model and (model, first_model),
                former=former,
            )

        return ContrastFiles(
            self.mask.marker.parent, cohort.stem, cohort.label + labels.get(term.name, ""), provenance, recipe
        )

    def contents(self, level: SecondLevel) -> list[Contents]:
        """Of the mask's set."""
        about: dict[str, Any] = {
            "subjects": level.subjects,
            "space": self._cohort.space,
            "noise_fwhm_voxels": level.fwhm_voxels,
        }
        return [mask_contents(level.anatomy, self._cohort.name, **about)]

    def _former_fingerprint(self, term: Term) -> Fingerprint:
        """It had one model, with a slope's prior in its covariate's units, and that served the classical result too."""
        field = choose_model(DEFAULT_MODEL, self._config)
        rate = field.options.model_dump()["precision_rate"] / self._design.mean_square(term)
        in_units = ChosenModel(field.model, field.options.model_copy(update={"precision_rate": rate}))
        return Fingerprint(self.mask.fingerprint, model_settings(in_units, self._config))
