"""The JSON sidecars. A key is its field's name in CamelCase, and a field that was never set is not written."""

import json
import platform
import secrets
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from bayesbold import __version__
from bayesbold.derivatives.compatibility import upgraded_sidecar
from bayesbold.derivatives.files import json_bytes, plain
from bayesbold.design.signs import UNKNOWN, SignNames
from bayesbold.errors import DataError
from bayesbold.notices import Notice, Place, Severity, warning_texts
from bayesbold.text import read_bytes, read_json

FORMAT_VERSION = 1
Figure = float | None
"""Null where it is not finite."""


def _key(name: str) -> str:
    return "".join(word[0].upper() + word[1:] for word in name.split("_"))


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "nibabel")}
    return {"python": platform.python_version(), "bayesbold": __version__, **libraries}


class Entries(BaseModel):
    """A JSON object."""

    model_config = ConfigDict(
        alias_generator=_key, populate_by_name=True, frozen=True, use_attribute_docstrings=True
    )

    def given(self) -> dict[str, Any]:
        """The fields that were set, to build another object from."""
        return {name: value for name, value in self if name in self.model_fields_set}

    def as_json(self) -> Any:
        """Under the keys of the file, in Python's own types."""
        return plain(self.model_dump(by_alias=True, exclude_unset=True))


class Sidecar(Entries):
    """What every sidecar has."""

    versions: dict[str, str] = {}
    format_version: int = FORMAT_VERSION
    fingerprint: str = ""
    """Of the inputs' contents and the options. Only the last file of a set has it, and `Files`."""
    files: list[str] = []

    def encode(self, **more: Any) -> bytes:
        """The file's content, stamped with the versions that wrote it."""
        stamp = {"versions": _versions(), "format_version": FORMAT_VERSION}
        return json_bytes(self.model_copy(update=stamp | more).as_json())

    @classmethod
    def read(cls, path: Path) -> Self:
        """Raises `DataError` for a sidecar that is damaged, or of a later format."""
        content = read_json(path, read_bytes)
        if content.get("FormatVersion", FORMAT_VERSION) != FORMAT_VERSION:
            raise DataError(
                f"{path}: its FormatVersion is {content['FormatVersion']}; a newer BayesBOLD wrote it"
            )
        try:
            return cls.model_validate(upgraded_sidecar(content))
        except ValidationError as error:
            first = error.errors()[0]
            raise DataError(
                f"{path}: it is damaged at {'.'.join(map(str, first['loc']))} ({first['msg']})"
            ) from None


class NoticeEntry(Entries):
    """Something that is odd about an analysis."""

    code: str
    severity: Severity
    text: str
    place: Place | None = None
    """World coordinates, in mm."""
    takes_away: list[Literal["ErrorRate", "RuledOut"]] = []

    @classmethod
    def of(cls, notice: Notice) -> Self:
        """A place, and what is taken away, are written only where there are any."""
        taken = ["ErrorRate"] * notice.voids_error_rate + ["RuledOut"] * notice.forbids_ruling_out
        optional: dict[str, Any] = {"place": notice.place, "takes_away": taken}
        given = {key: value for key, value in optional.items() if value}
        return cls(code=notice.code, severity=notice.severity, text=notice.text, **given)


class NoticeEntries(Entries):
    """The notices of a result, or of the preprocessing that results share."""

    warnings: list[str] = []
    """The sentences of the notices whose severity is warning."""
    notices: list[NoticeEntry] = []

    @staticmethod
    def fields_for(notices: Sequence[Notice]) -> dict[str, Any]:
        """Both fields, to build a sidecar from."""
        return {"warnings": warning_texts(notices), "notices": [NoticeEntry.of(notice) for notice in notices]}


class ModelEntry(Entries):
    """The model, or `glm` or `refined` for an unsmoothed fit."""

    name: str
    summary: str = ""
    citation: str = ""


class ScalarEntry(Entries):
    """The posterior of a scalar parameter."""

    mean: Figure
    sd: Figure
    rhat: Figure
    ess: Figure


class DiagnosticsEntry(Entries):
    """The figures behind `Converged`."""

    chains: int
    warmup: int
    draws: int
    converged_share: float
    rhat_99th_percentile: Figure
    ess_1st_percentile: Figure
    median_ess: Figure
    median_monte_carlo_error: Figure
    scalars: dict[str, ScalarEntry]


class DecisionEntry(Entries):
    """The rule, and its counts of voxels on the output grid."""

    rule: str
    description: str
    active: int
    deactivated: int
    """The counts of the positive sign and of the negative one."""
    voxels: int
    sign_names: tuple[str, str] | None = None
    """What the two signs mean, such as `left > right` and `right > left`."""
    error_rate: Figure = None
    """Family-wise. Absent or null where the rule, or the run, supports none."""
    z_threshold: Figure = None
    joint_draws: int | None = None
    loss_cutoff: Figure = None
    noise_voxels: int | None = None
    """How many voxels the rule takes in noise alone. Absent or null where that was not measured."""
    ruled_out: int | None = None
    relevant_effect: Figure = None
    """The effect that the data exclude in the voxels that are ruled out, in percent signal change."""


class EvidenceEntry(Entries):
    """The test for any signal at all."""

    p_value: Figure
    has_signal: bool | None
    """Both are null where a notice has taken the error rate away."""
    smallest_p_value: Figure = None
    """The floor that the number of null maps sets. A p-value that equals it is only an upper limit."""
    approximate: bool
    null_maps: str


class FitSummary(NoticeEntries):
    """What a fit says of itself. The classical one has no chains and no decision."""

    model: ModelEntry
    effect_units: str
    converged: bool
    primary: bool = False
    """True for the first model that was asked for. The report opens with it."""
    degrees_of_freedom: Figure = None
    subject_latency: Figure = None
    """Seconds after the design's HRF at which most of the response comes. Absent where it was not learned."""
    shapes: list[str] = []
    """Those that the search tried beside the design's."""
    seed: int | None = None
    model_options: dict[str, Any] = {}
    model_details: dict[str, Any] = {}
    diagnostics: DiagnosticsEntry | None = None
    decision: DecisionEntry | None = None
    evidence: EvidenceEntry | None = None

    def headline(self, name: str, elements: str = "voxels") -> str:
        """A model's result in one line."""
        assert self.decision is not None
        decision = self.decision
        remark = f"; noise alone would give about {decision.noise_voxels}" if decision.noise_voxels else ""
        names = SignNames(*decision.sign_names or UNKNOWN)
        counts = names.counted(str(decision.active), str(decision.deactivated), elements)
        return f"{name}, {self.model.name}: {counts} ({decision.rule}{remark})"


class ContrastEntry(Entries):
    """A Z map's has a name alone."""

    name: str
    expression: str = ""
    weights: dict[str, float] = {}
    rows: list[dict[str, float]] = []
    """Of an F contrast, which has no `Weights`."""


class PreparationEntry(Entries):
    """The sidecar of the mask that a result was fitted in."""

    file: str
    fingerprint: str


class Provenance(Entries):
    """What was estimated, from which files."""

    contrast: ContrastEntry
    sources: list[str]
    runs: list[str] = []
    preparation: PreparationEntry
    options: dict[str, Any]


class MapEntry(Entries):
    """One image of a result. In GIFTI, `File` is the first hemisphere's."""

    stat: str
    condition: str | None
    description: str
    file: str


class TableEntry(Entries):
    """One TSV file of a result."""

    name: str
    description: str
    file: str


class StatmapSidecar(Sidecar, Provenance, FitSummary):
    """Of a `_statmap` image. That of `stat-effect`, or of `stat-F`, lists the result's maps and tables."""

    description: str
    maps: list[MapEntry] = []
    tables: list[TableEntry] = []

    def encoder(self) -> Callable[[str], bytes]:
        """Gives the content under any description. A result has a dozen maps, and one encoding serves them all."""
        token = secrets.token_hex(16)
        content = self.encode(description=token)

        def described(description: str) -> bytes:
            quoted = json.dumps(description, ensure_ascii=False).encode(errors="replace")
            return content.replace(f'"{token}"'.encode(), quoted)

        return described


class RegistrationEntry(Entries):
    """The two images that the report lays over each other."""

    description: str
    method: str | None = None
    """The same as a sentence, for the methods paragraph."""
    moved: str
    fixed: str


class SurfaceEntry(Entries):
    """The cortex that the maps lie on. Where a GIFTI file is named, the other hemisphere's lies beside it."""

    mask: str
    meshes: dict[str, str]
    """By hemisphere, a copy of the mesh that was used."""
    mesh_sources: list[str]
    """The names of the files that the meshes came from."""
    wall_sources: list[str]
    """Likewise for the mask of the medial wall."""


class MaskSidecar(Sidecar, NoticeEntries):
    """Of a `_mask` image. That of `desc-brain` describes the preprocessing that a task's results share."""

    type: str = "Brain"
    resolution: str = ""
    spatial_reference: str = ""
    space: str = ""
    resampled: bool = False
    underlay: str = ""
    surface: SurfaceEntry | None = None
    """Absent for a volume. On a surface, every count of voxels is one of vertices and any subcortical voxels."""
    lesion_mask: str | None = None
    registrations: list[RegistrationEntry] = []
    midline: list[float] | None = None
    to_t1w: list[list[float]] | None = None
    """The matrix from the world of the maps to the T1w image's, in native and T1w space."""
    atlas: str | None = None
    """The file that names the regions."""
    sides_known: bool = False
    sources: list[str] = []
    designs: list[str] = []
    subjects: list[dict[str, Any]] = []
    fitted_voxels: int = 0
    excluded_voxels: int = 0
    lone_voxels: int = 0
    noise_fwhm_voxels: Figure = None


class TableSidecar(Sidecar):
    """Of a run's confounds."""

    description: str
    sources: list[str]


class QualityEntry(Entries):
    """The verdict on a run."""

    verdict: Literal["good", "poor", "unusable"]
    reasons: list[str]


class DistortionEntry(Entries):
    """A run's correction. The fits are correlations of fine detail with the image `Against`."""

    kind: str | None = None
    """Of the field map."""
    method: str
    against: str
    largest_shift_mm: float
    """The 99th percentile within the brain."""
    fit_before: float
    fit_after: float
    field: str
    """An image in Hz. The other three are the report's pictures."""
    before: str
    after: str
    anatomy: str


class DesignSidecar(TableSidecar):
    """Of a run's design matrix."""

    run: str
    column_kinds: list[str]
    confounds: list[str]
    spikes: int
    censored_volumes: list[int] = []
    """Damaged ones, counted from 0."""
    repetition_time: float
    start_time: float
    volumes: int
    dummy_scans: int
    echoes: int
    preprocessed: bool
    motion_corrected: bool
    slice_times_modelled: bool
    ar_order: int
    degrees_of_freedom: int
    median_temporal_snr: Figure
    quality: QualityEntry | None = None
    distortion: DistortionEntry | None = None
    carpet: str | None = None
    options: dict[str, Any]
