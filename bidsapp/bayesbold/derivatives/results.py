"""Names and writes one contrast's maps and tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bayesbold.config.models import GROUP, ChosenModel
from bayesbold.config.schema import Config
from bayesbold.decisions.decision import Case
from bayesbold.derivatives import sidecars
from bayesbold.derivatives.files import tsv_bytes
from bayesbold.derivatives.fingerprints import Fingerprint, model_settings
from bayesbold.derivatives.store import FileSet
from bayesbold.errors import BayesBoldError, DataError
from bayesbold.notices import against_error_rate
from bayesbold.plugin import NeedsZMaps
from bayesbold.plugin.registry import installed
from bayesbold.resources import in_order
from bayesbold.results.result import GLM, REFINED, ContrastResult, DecidedResult, ModelResult
from bayesbold.sampler import Posterior

_MAPS_AT_ONCE = 2
"""While it is encoded, each map is held several times over, on the whole output grid."""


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

    def unsmoothed(self, label: str) -> "ResultFiles":
        """The files of the plain fit, or of the refined one."""
        return self._files(label, self.recipe(), self.provenance)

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

    @property
    def is_dispensable(self) -> bool:
        """A release whose models never saw a refined fit wrote none."""
        return self.model == REFINED

    @property
    def is_group_model(self) -> bool:
        return self.model in (GROUP, *(GROUP + name.capitalize() for name in installed().models))

    def contradicts(self) -> bool:
        try:
            stored = sidecars.StatmapSidecar.read(self.marker)
        except DataError:
            return True
        asked = self.provenance.contrast
        if (stored.contrast.weights, stored.contrast.rows) != (asked.weights, asked.rows):
            return True
        # Defaults have changed between releases, so only what the user has changed is compared.
        sections = ["design", "sampler", "decision"] if self.model not in (GLM, REFINED) else ["design"]
        defaults = Config().model_dump(mode="json")
        return any(
            value not in (defaults[section][key], stored.options.get(section, {}).get(key, value))
            for section in sections
            for key, value in self.provenance.options[section].items()
        )

    def write_result(self, result: ContrastResult, summary: sidecars.FitSummary, threads: int) -> None:
        """Every map with its sidecar, and the tables."""
        output = result.output
        stems = [self._name(f"stat-{image.stat}", "statmap", image.condition) for image in result.maps]
        maps = [
            sidecars.MapEntry(
                stat=image.stat,
                condition=image.condition,
                description=image.description,
                file=output.file_names(stem)[0],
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

        def encode(number: int) -> dict[str, bytes]:
            image = result.maps[number]
            return output.files(stems[number], image.values, image.frame_times)

        def files() -> Iterator[tuple[str, bytes]]:
            encoded = in_order(encode, range(len(stems)), min(threads, _MAPS_AT_ONCE))
            for image, stem, contents in zip(result.maps, stems, encoded, strict=True):
                yield from contents.items()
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
                f"the model {self.model} must give its maps and tables distinct names of letters and digits, "
                "and none that BayesBOLD uses itself"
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
    contrast = result.contrast
    if contrast.origin.timing:
        fields["subject_latency"] = contrast.origin.timing.of_subject
        fields["shapes"] = list(contrast.origin.timing.shapes)
    if isinstance(result, DecidedResult):
        fields["decision"] = _decision(result)
        fields["evidence"] = _evidence(result, config.decision.error_rate)
    if isinstance(result, ModelResult):
        return sidecars.FitSummary(**fields, **_about_model(result.case, config.model_names[0]))
    estimate = contrast.rows[0].estimate
    if not estimate.noise_is_known:
        fields["degrees_of_freedom"] = np.median(estimate.degrees_of_freedom)
    if not contrast.is_signed:
        fields["primary"] = result.label == REFINED or not config.design.is_refined
    return sidecars.FitSummary(model=sidecars.ModelEntry(name=result.label), converged=True, **fields)


def _about_model(case: Case, first_model: str) -> dict[str, Any]:
    chosen = case.chosen
    return {
        "model": sidecars.ModelEntry(
            name=chosen.name, summary=chosen.summary, citation=chosen.model.citation
        ),
        "primary": chosen.name in (first_model, GROUP),
        "model_options": chosen.options.model_dump(mode="json"),
        "model_details": {
            **case.fit.details,
            **({"SpatialModel": chosen.model.name} if chosen.is_of_group else {}),
        },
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
