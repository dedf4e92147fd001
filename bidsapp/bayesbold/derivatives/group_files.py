"""The files that a second-level analysis makes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesbold.config.models import group_fields
from bayesbold.config.schema import Config
from bayesbold.derivatives.cohorts import CohortInput, capitalised_labels
from bayesbold.derivatives.fingerprints import Fingerprint, surface_parts
from bayesbold.derivatives.masks import mask_contents
from bayesbold.derivatives.results import ContrastFiles, provenance_of
from bayesbold.derivatives.store import Contents, FileSet
from bayesbold.second_level.design import GroupDesign, Term
from bayesbold.second_level.gathering import SecondLevel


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
        self._cohort = cohort
        self._design = design
        self._config = config
        maps = [effect for subject in cohort.subjects for effect in subject.maps]
        paths = [path for effect in maps for path in effect.paths]
        self._sources = [uri(path) for path in dict.fromkeys(paths)]
        fingerprint = Fingerprint(
            paths,
            design.columns,
            config.group.min_coverage,
            config.mask,
            config.atlas,
            config.lesion_mask,
            [effect.weight for effect in maps],
            config.volume,
            config.laterality_regions,
            *([] if config.group.null_value is None else [config.group.null_value]),
            *(surface_parts(config) if cohort.subjects[0].is_on_surface else []),
        )
        self.mask = FileSet(folder / f"{cohort.name}_desc-brain_mask.json", fingerprint)

    @property
    def file_sets(self) -> list[FileSet]:
        return [self.mask]

    def contrast(self, term: Term) -> ContrastFiles:
        """The mean has the contrast's own label, and every other term adds its name."""
        cohort = self._cohort
        entry = cohort.contrast.model_copy(update={"name": cohort.name_of(term.name)})
        labels = capitalised_labels([other.name for other in self._design.terms if other.name])
        provenance = provenance_of(entry, self.mask, self._config, sources=self._sources)
        first_model = group_fields(self._config)[0].name

        def recipe(*model: object) -> Fingerprint:
            return Fingerprint(
                self.mask.fingerprint,
                *term.weights,
                term.groups,
                model and (model, first_model),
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
