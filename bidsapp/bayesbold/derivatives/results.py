"""Names and writes one contrast's maps and tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.derivatives import sidecars
from bayesbold.derivatives.files import nifti_bytes, tsv_bytes
from bayesbold.derivatives.fingerprints import Fingerprint, model_settings
from bayesbold.derivatives.store import FileSet
from bayesbold.errors import BayesBoldError
from bayesbold.inference.group import GROUP
from bayesbold.inference.results import ContrastResult, FResult, ModelResult
from bayesbold.inference.rules import Decision
from bayesbold.plugin import NeedsZMaps
from bayesbold.sampler import Posterior

GLM = "glm"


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

    def name(self, model: str, middle: str, ending: str, condition: str | None = None) -> str:
        """A file's name. A condition's map has that condition's label in place of the contrast's."""
        label = self.condition_labels[condition] if condition else self.label
        return "_".join(
            filter(None, [self.stem, label and f"contrast-{label}", middle, f"desc-{model}", ending])
        )

    def classical(self) -> "ResultFiles":
        """The files of the unsmoothed fit."""
        return self._files(GLM, self.recipe(), self.provenance)

    def of_model(
        self, chosen: ChosenModel, inputs: Sequence["ContrastFiles"], config: Config
    ) -> "ResultFiles":
        """The files of a model that is fitted to `inputs`."""
        joined = [each.recipe() for each in inputs if isinstance(chosen.needs, NeedsZMaps)]
        shared = {
            key: list(dict.fromkeys(item for each in inputs for item in getattr(each.provenance, key)))
            for key in {"sources", "runs"} & self.provenance.model_fields_set
        }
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
        name, model, output = self.contrast.name, self.model, result.output
        stems = [name(model, f"stat-{each.stat}", "statmap", each.condition) for each in result.maps]
        tables = [
            sidecars.TableEntry(
                name=each.name, description=each.description, file=name(model, "", f"{each.name}.tsv")
            )
            for each in result.tables
        ]
        labels = "".join([*(each.stat for each in result.maps), *(each.name for each in tables)])
        is_distinct = len({*stems, *(each.file for each in tables)}) == len(stems) + len(tables)
        if not (labels.isascii() and labels.isalnum() and is_distinct):
            raise BayesBoldError(
                f"the model {model} must give its maps and tables distinct names of letters and digits"
            )
        maps = [
            sidecars.MapEntry(
                stat=each.stat, condition=each.condition, description=each.description, file=f"{stem}.nii.gz"
            )
            for each, stem in zip(result.maps, stems, strict=True)
        ]
        sidecar = sidecars.StatmapSidecar(
            **summary.given(), **self.provenance.given(), description=maps[0].description
        )

        def files() -> Iterator[tuple[str, bytes]]:
            for each, stem in zip(result.maps, stems, strict=True):
                yield f"{stem}.nii.gz", nifti_bytes(output.volume(each.values), output.grid, each.frame_times)
                if each is not result.maps[0]:
                    yield f"{stem}.json", sidecar.encode(description=each.description)
            for table, entry in zip(result.tables, tables, strict=True):
                yield entry.file, tsv_bytes(table.columns)

        self.write(files(), sidecar.model_copy(update={"maps": maps, "tables": tables}))


def provenance_of(
    contrast: sidecars.ContrastEntry, mask: FileSet, config: Config, **origin: Any
) -> sidecars.Provenance:
    """The options leave out the selection and the way of running, which change no result."""
    options = config.model_dump(
        mode="json", exclude={"execution", "participant_label", "session_label", "task", "models"}
    )
    preparation = sidecars.PreparationEntry(file=mask.marker.name, fingerprint=mask.fingerprint.digest())
    return sidecars.Provenance(contrast=contrast, preparation=preparation, options=options, **origin)


def summarise(result: ContrastResult, input_warnings: Sequence[str], config: Config) -> sidecars.FitSummary:
    """The result's own warnings come before those about its inputs."""
    warnings = list(dict.fromkeys([*result.warnings, *input_warnings]))
    common: dict[str, Any] = {
        "warnings": warnings,
        "effect_units": result.units,
        "seed": config.sampler.random_seed,
    }
    if not isinstance(result, ModelResult):
        if not (estimate := result.contrast.estimate).noise_is_known or result.contrast.rows:
            common["degrees_of_freedom"] = np.median(estimate.degrees_of_freedom)
        if isinstance(result, FResult):
            common |= {"primary": True, **_verdict(result, result.decision, result.p_value, config)}
        return sidecars.FitSummary(model=sidecars.ModelEntry(name=GLM), converged=True, **common)
    found, model = result.found, result.found.chosen.model
    return sidecars.FitSummary(
        model=sidecars.ModelEntry(name=model.name, summary=model.summary, citation=model.citation),
        primary=model.name in (config.model[0], GROUP),
        model_options=found.chosen.options.model_dump(mode="json"),
        model_details=dict(found.fit.details),
        converged=found.fit.posterior.converged,
        diagnostics=_diagnostics(found.fit.posterior, found.index),
        **_verdict(result, found.decision, found.p_value, config),
        **common,
    )


def _verdict(result: ContrastResult, decision: Decision, p_value: float, config: Config) -> dict[str, Any]:
    nulls = result.contrast.nulls
    evidence = sidecars.EvidenceEntry(
        p_value=p_value,
        has_signal=p_value <= config.decision.error_rate,
        approximate=nulls.is_approximate,
        null_maps=nulls.source,
    )
    return {"decision": _decision(result, decision), "evidence": evidence}


def _decision(result: ContrastResult, decision: Decision) -> sidecars.DecisionEntry:
    voxels, labels = int(result.output.mask.sum()), result.output.volume(decision.labels)
    counts: dict[str, Any] = {
        "active": np.sum(labels > 0),
        "deactivated": np.sum(labels < 0),
        "voxels": voxels,
    }
    if decision.ruled_out is not None:
        counts["ruled_out"] = np.sum(result.output.volume(decision.ruled_out))
    if decision.noise_share is not None:
        counts["noise_voxels"] = round(decision.noise_share * voxels)
    return sidecars.DecisionEntry(
        rule=decision.rule, description=decision.description, **counts, **decision.details
    )


def _diagnostics(posterior: Posterior, index: int) -> sidecars.DiagnosticsEntry:
    arrays = (posterior.rhat, posterior.ess, posterior.monte_carlo_error)
    rhat, ess, error = (np.atleast_2d(each)[index] for each in arrays)
    return sidecars.DiagnosticsEntry(
        chains=posterior.chains,
        warmup=posterior.warmup,
        draws=posterior.draws,
        converged_share=posterior.converged_share,
        rhat_99th_percentile=np.quantile(rhat, 0.99),
        ess_1st_percentile=np.quantile(ess, 0.01),
        median_ess=np.median(ess),
        median_monte_carlo_error=np.median(error),
        scalars={name: sidecars.ScalarEntry(**vars(each)) for name, each in posterior.scalars.items()},
    )
