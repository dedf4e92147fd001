"""Names and writes one contrast's maps and tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.derivatives import sidecars
from bayesbold.derivatives.files import nifti_bytes, series_bytes, tsv_bytes
from bayesbold.derivatives.fingerprints import Fingerprint, model_settings
from bayesbold.derivatives.store import FileSet
from bayesbold.derivatives.surface_images import surface_files, surface_names
from bayesbold.errors import BayesBoldError
from bayesbold.inference.decision import Case
from bayesbold.inference.group import GROUP
from bayesbold.inference.refinement import is_refined
from bayesbold.inference.results import ContrastResult, DecidedResult, ModelResult
from bayesbold.notices import against_error_rate
from bayesbold.plugin import NeedsZMaps
from bayesbold.sampler import Posterior
from bayesbold.space.surface_output import SurfaceOutput

GLM = "glm"
REFINED = "refined"


@dataclass(frozen=True)
class ContrastFiles:
    """Where a contrast's results go, for any model."""

    folder: Path
    stem: str
    """The entities before `contrast`."""
    label: str | None
    provenance: sidecars.Provenance
    recipe: Callable[..., Fingerprint]
    """With no arguments for the classical result; for a model's, of its settings and of the maps that it joins."""
    condition_labels: Mapping[str, str] = field(default_factory=dict)
    is_refined: bool = False

    def name(self, model: str, middle: str, ending: str, condition: str | None = None) -> str:
        """A file's name. A condition's map has that condition's label in place of the contrast's."""
        label = self.condition_labels[condition] if condition else self.label
        return "_".join(
            filter(None, [self.stem, label and f"contrast-{label}", middle, f"desc-{model}", ending])
        )

    def classical(self) -> "ResultFiles":
        """The files of the unsmoothed fit."""
        return self._files(GLM, self.recipe(), self.provenance)

    def refined(self) -> "ResultFiles | None":
        """The files of the unsmoothed fit with the learned latency and shared noise, if there is one."""
        return self._files(REFINED, self.recipe(), self.provenance) if self.is_refined else None

    def of_model(
        self, chosen: ChosenModel, inputs: Sequence["ContrastFiles"], config: Config
    ) -> "ResultFiles":
        """The files of a model that is fitted to `inputs`."""
        joined = [given.recipe() for given in inputs] if isinstance(chosen.needs, NeedsZMaps) else []
        # The result rests on the files and runs of all its inputs.
        shared = {}
        for key in {"sources", "runs"} & self.provenance.model_fields_set:
            items = [item for given in inputs for item in getattr(given.provenance, key)]
            shared[key] = list(dict.fromkeys(items))
        fingerprint = self.recipe(model_settings(chosen, config), joined)
        return self._files(chosen.name, fingerprint, self.provenance.model_copy(update=shared))

    def _files(self, model: str, fingerprint: Fingerprint, provenance: sidecars.Provenance) -> "ResultFiles":
        stat = "stat-F" if provenance.contrast.rows else "stat-effect"
        marker = self.folder / self.name(model, stat, "statmap.json")
        return ResultFiles(marker, fingerprint, self, model, provenance)


@dataclass(frozen=True)
class ResultFiles(FileSet):
    """One model's result for one contrast."""

    contrast: ContrastFiles
    model: str
    provenance: sidecars.Provenance

    def write_result(self, result: ContrastResult, summary: sidecars.FitSummary) -> None:
        """Every map with its sidecar, and the tables."""
        output = result.output
        stems = [self._name(f"stat-{image.stat}", "statmap", image.condition) for image in result.maps]
        maps = [
            sidecars.MapEntry(
                stat=image.stat,
                condition=image.condition,
                description=image.description,
                file=surface_names(stem, output.layout)[0]
                if isinstance(output, SurfaceOutput)
                else f"{stem}.nii.gz",
            )
            for image, stem in zip(result.maps, stems, strict=True)
        ]
        tables = [
            sidecars.TableEntry(
                name=table.name, description=table.description, file=self._name("", f"{table.name}.tsv")
            )
            for table in result.tables
        ]
        self._check_names(maps, tables)
        sidecar = sidecars.StatmapSidecar(
            **summary.given(), **self.provenance.given(), description=maps[0].description
        )

        described = sidecar.encoder()

        def files() -> Iterator[tuple[str, bytes]]:
            for image, stem in zip(result.maps, stems, strict=True):
                if isinstance(output, SurfaceOutput):
                    yield from surface_files(stem, output.volume(image.values), output.layout, stem).items()
                elif image.values.ndim == 2:
                    frames = map(output.volume, image.values)
                    yield (
                        f"{stem}.nii.gz",
                        series_bytes(frames, len(image.values), output.grid, image.frame_times),
                    )
                else:
                    yield f"{stem}.nii.gz", nifti_bytes(output.volume(image.values), output.grid)
                # The first map's sidecar is the set's own, and comes last.
                if image is not result.maps[0]:
                    yield f"{stem}.json", described(image.description)
            for table, entry in zip(result.tables, tables, strict=True):
                yield entry.file, tsv_bytes(table.columns)

        self.write(files(), sidecar.model_copy(update={"maps": maps, "tables": tables}))

    def _name(self, middle: str, ending: str, condition: str | None = None) -> str:
        return self.contrast.name(self.model, middle, ending, condition)

    def _check_names(self, maps: Sequence[sidecars.MapEntry], tables: Sequence[sidecars.TableEntry]) -> None:
        """A plugin chooses them, and they become parts of paths."""
        labels = "".join([entry.stat for entry in maps] + [entry.name for entry in tables])
        files = [entry.file for entry in maps] + [entry.file for entry in tables]
        if not (labels.isascii() and labels.isalnum() and len(set(files)) == len(files)):
            raise BayesBoldError(
                f"the model {self.model} must give its maps and tables distinct names of letters and digits"
            )


def provenance_of(
    contrast: sidecars.ContrastEntry, mask: FileSet, config: Config, **origin: Any
) -> sidecars.Provenance:
    """The options leave out the selection and the way of running, which change no result."""
    options = config.model_dump(
        mode="json", exclude={"execution", "participant_label", "session_label", "task", "models"}
    )
    preparation = sidecars.PreparationEntry(file=mask.marker.name, fingerprint=mask.fingerprint.digest())
    return sidecars.Provenance(contrast=contrast, preparation=preparation, options=options, **origin)


def summarise(result: ContrastResult, config: Config) -> sidecars.FitSummary:
    """What the sidecars say of a fit."""
    fields: dict[str, Any] = {
        **sidecars.NoticeEntries.fields_for(result.notices),
        "effect_units": result.units,
        "seed": config.sampler.random_seed,
    }
    if result.contrast.timing:
        fields["subject_latency"] = result.contrast.timing.of_subject
    if isinstance(result, DecidedResult):
        fields["decision"] = _decision(result)
        fields["evidence"] = _evidence(result, config.decision.error_rate)
    if isinstance(result, ModelResult):
        return sidecars.FitSummary(**fields, **_about_model(result.case, config.model[0]))
    estimate = result.contrast.estimate
    if not estimate.noise_is_known or result.contrast.rows:
        fields["degrees_of_freedom"] = np.median(estimate.degrees_of_freedom)
    contrast = result.contrast
    if contrast.rows:
        fields["primary"] = contrast.plain is not None or not is_refined(contrast.runs[0].plan.design)
    model = sidecars.ModelEntry(name=GLM if contrast.plain is None else REFINED)
    return sidecars.FitSummary(model=model, converged=True, **fields)


def _about_model(case: Case, first_model: str) -> dict[str, Any]:
    model = case.chosen.model
    return {
        "model": sidecars.ModelEntry(name=model.name, summary=model.summary, citation=model.citation),
        "primary": model.name in (first_model, GROUP),
        "model_options": case.chosen.options.model_dump(mode="json"),
        "model_details": dict(case.fit.details),
        "converged": case.fit.posterior.converged,
        "diagnostics": _diagnostics(case.fit.posterior, case.index),
    }


def _evidence(result: DecidedResult, error_rate: float) -> sidecars.EvidenceEntry:
    nulls = result.contrast.nulls
    p_value = None if against_error_rate(result.notices) else result.decision.signal_p
    return sidecars.EvidenceEntry(
        p_value=p_value,
        has_signal=None if p_value is None else p_value <= error_rate,
        smallest_p_value=None if p_value is None else result.decision.smallest_p,
        approximate=nulls.is_approximate,
        null_maps=nulls.source,
    )


def _decision(result: DecidedResult) -> sidecars.DecisionEntry:
    decision = result.decision
    voxels = int(result.output.mask.sum())
    labels = result.output.volume(decision.labels)
    counts: dict[str, Any] = {
        "active": np.sum(labels > 0),
        "deactivated": np.sum(labels < 0),
        "voxels": voxels,
        "sign_names": tuple(result.contrast.sign_names),
    }
    if decision.ruled_out is not None:
        counts["ruled_out"] = np.sum(result.output.volume(decision.ruled_out))
    if decision.noise_share is not None:
        counts["noise_voxels"] = round(decision.noise_share * voxels)
    return sidecars.DecisionEntry(
        rule=decision.rule, description=decision.description, **counts, **decision.details
    )


def _diagnostics(posterior: Posterior, index: int) -> sidecars.DiagnosticsEntry:
    rhat = np.atleast_2d(posterior.rhat)[index]
    ess = np.atleast_2d(posterior.ess)[index]
    error = np.atleast_2d(posterior.monte_carlo_error)[index]
    return sidecars.DiagnosticsEntry(
        chains=posterior.chains,
        warmup=posterior.warmup,
        draws=posterior.draws,
        converged_share=posterior.converged_share,
        rhat_99th_percentile=np.quantile(rhat, 0.99),
        ess_1st_percentile=np.quantile(ess, 0.01),
        median_ess=np.median(ess),
        median_monte_carlo_error=np.median(error),
        scalars={name: sidecars.ScalarEntry(**vars(scalar)) for name, scalar in posterior.scalars.items()},
    )
