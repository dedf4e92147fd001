"""The whole configuration, and the part of it that each step takes."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bayesbold.config.sections import (
    DEFAULT_MODEL,
    SMOOTHING_MODEL,
    Combinable,
    DecisionConfig,
    DesignConfig,
    ExecutionConfig,
    GroupConfig,
    Names,
    SamplerConfig,
    Section,
    as_list,
    short_entities,
)
from bayesbold.config.steps import (
    InferenceSettings,
    NullSettings,
    Planning,
    Preprocessing,
    Selection,
    SideImages,
)


class Config(Section):
    """The settings of BayesBOLD."""

    format_version: int = Field(1, ge=1, le=1, description="The version of this format.")
    participant_label: Names = Field([], description="Subjects to analyse; empty takes all.")
    session_label: Names = Field([], description="Sessions to analyse; empty takes all.")
    task: Names = Field([], description="Tasks to analyse; empty takes all.")
    bids_filter_file: Path | None = Field(None, description="JSON with pybids filters under bold and t1w.")
    derivatives: Path | None = Field(None, description="fMRIPrep's output, to use in place of the raw BOLD.")
    stats_model: Path | None = Field(
        None, description="A BIDS Stats Model, which sets the design of each level."
    )
    model: Names = Field(
        [DEFAULT_MODEL],
        min_length=1,
        description="The models to fit. If unset, a group gets multiscale, and the rule calibrated takes spatial.",
    )
    contrasts: dict[str, str] = Field(
        {},
        description="Name to expression, with commas between an F contrast's rows; empty takes each condition alone.",
    )
    per_run: bool = Field(False, description="One result per run, in place of a task's runs combined.")
    combine: Annotated[list[Combinable], BeforeValidator(short_entities)] = Field(
        [], description="Also combine runs that differ in these entities."
    )
    joint: Literal["auto", "runs", "tasks"] = Field(
        "auto", description="What a model of several Z maps joins; auto takes runs where a task has several."
    )
    space: str = Field(
        "native",
        pattern=r"^[A-Za-z0-9+]+(:(res|cohort|den)-[A-Za-z0-9]+)*$",
        description="The output space: native, T1w, a template's name, or a surface of the derivatives.",
    )
    surface_format: Literal["auto", "cifti", "gifti"] = Field(
        "auto", description="Which files of a surface are read; auto takes CIFTI where there are both."
    )
    mesh: Annotated[list[Path], BeforeValidator(as_list)] = Field(
        [],
        max_length=2,
        description="Each hemisphere's midthickness surface, in place of the one that is found.",
    )
    mask: Path | None = Field(None, description="The voxels to analyse, in place of the computed brain mask.")
    lesion_mask: Path | None = Field(
        None, description="Outlined in figures; clusters get their distance to it."
    )
    atlas: Path | None = Field(None, description="A label image: names for clusters, and parcels for models.")
    laterality_regions: Names = Field(
        [], description="Parts of regions' names, or their numbers; empty takes all but the cerebellum."
    )
    prior_map: Literal["gm"] | Path | None = Field(
        None, union_mode="left_to_right", description="Prior probabilities of activation: an image, or gm."
    )
    ignore: Annotated[
        list[Literal["motion", "slicetiming", "t1w", "fieldmaps"]], BeforeValidator(as_list)
    ] = Field([], description="Steps to skip.")
    allow_smoothed: bool = Field(False, description="Fit Z-map models even to maps that look smoothed.")
    volume: str | None = Field(
        None, description="Of a map file with several volumes: a number from 0, or AFNI's label."
    )
    design: DesignConfig = DesignConfig()
    sampler: SamplerConfig = SamplerConfig()
    decision: DecisionConfig = DecisionConfig()
    group: GroupConfig = GroupConfig()
    execution: ExecutionConfig = ExecutionConfig()
    models: dict[str, dict[str, Any]] = Field({}, description="Each model's own options, under its name.")

    @property
    def model_names(self) -> list[str]:
        """The models to fit to a subject or a Z map."""
        is_left_to_the_rule = "model" not in self.model_fields_set and self.decision.rule == "calibrated"
        return [SMOOTHING_MODEL] if is_left_to_the_rule else list(dict.fromkeys(self.model))

    @property
    def selection(self) -> Selection:
        return Selection(
            self.participant_label,
            self.session_label,
            self.task,
            self.bids_filter_file,
            self.derivatives,
            self.ignore,
        )

    @property
    def side_images(self) -> SideImages:
        template = None if self.derivatives or self.space in ("native", "T1w") else self.space
        return SideImages(
            self.mask,
            self.lesion_mask,
            self.atlas,
            self.laterality_regions,
            self.prior_map,
            template,
            self.mesh,
        )

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing(
            derivatives=self.derivatives,
            space=self.space,
            ignore=self.ignore,
            dummy_scans=self.design.dummy_scans,
            censor_outliers=self.design.censor_outliers,
            images=self.side_images,
            threads=self.execution.threads,
            surface_format=self.surface_format,
        )

    @property
    def planning(self) -> Planning:
        return Planning(self.design, self.contrasts, self.per_run, self.combine, self.preprocessing)

    @property
    def null_maps(self) -> NullSettings:
        return self.inference.null_maps

    @property
    def group_null_maps(self) -> NullSettings:
        return NullSettings(self.decision.null_map_count(is_group=True), self.sampler.random_seed)

    @property
    def inference(self) -> InferenceSettings:
        return InferenceSettings(
            decision=self.decision,
            sampler=self.sampler,
            allow_smoothed=self.allow_smoothed,
            align_runs="motion" not in self.ignore,
            threads=self.execution.threads,
            first_model=self.model_names[0],
        )
