"""The sections of the configuration, each setting with its default and its limits. Unknown keys are errors."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, field_validator

from bayesbold.resources import usable_cores

DEFAULT_MODEL = "sparse"
SMOOTHING_MODEL = "spatial"
"""The default under the rule `calibrated`, which needs a linear smoother."""
GROUP_MODEL = "multiscale"
"""The second level's, unless the user names the models."""
NULL_MAPS = 199
GROUP_NULL_MAPS = 999
Rule = Literal["cluster", "calibrated", "ppm", "fdr", "loss", "excursion"]
Response = Literal["spm", "glover", "gamma", "poisson", "gaussian"]
_SLURM_TYPES = {
    int: ("cores", "processes", "job_cpu", "n_workers", "death_timeout", "port"),
    bool: ("nanny", "asynchronous", "dashboard"),
}


def as_list(value: Any) -> Any:
    """Let a single name stand for a list of one."""
    return [value] if isinstance(value, str | int) else value


LONG_ENTITIES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "direction": "dir",
    "resolution": "res",
    "reconstruction": "rec",
}
Combinable = Literal["ses", "acq", "ce", "rec", "dir", "run"]


def short_entities(value: Any) -> Any:
    """Take the long names of BIDS entities, such as session, for their short ones."""
    names = as_list(value)
    return [LONG_ENTITIES.get(str(each), each) for each in names] if isinstance(names, list) else names


Names = Annotated[list[str], BeforeValidator(as_list)]


def as_columns(value: Any) -> Any:
    """One text may name several columns, as in `age,sex`. A name with a comma must stand in a list."""
    return (
        [name.strip() for name in value.split(",") if name.strip()]
        if isinstance(value, str)
        else as_list(value)
    )


Columns = Annotated[list[str], BeforeValidator(as_columns)]


class Section(BaseModel):
    """Settings that cannot change once they are validated."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class DesignConfig(Section):
    """The first-level design matrix and noise model."""

    condition_column: str = Field("trial_type", description="The events column that names the conditions.")
    modulators: Columns = Field([], description="Events columns to add as parametric modulators.")
    hrf: Response = Field("spm", description="The haemodynamic response.")
    hrf_derivative: bool = Field(False, description="Add each regressor's time derivative.")
    hrf_pilot: bool = Field(
        False, description="Give each voxel's learned response to the models of a changing effect too."
    )
    learn_latency: bool = Field(
        True, description="Learn the response's latency and shape, and tell artefacts from it."
    )
    shared_noise: bool = Field(True, description="Learn the noise that voxels share, and take it out.")
    onset_shift_seconds: float = Field(0.0, description="Added to every onset.")
    high_pass_seconds: float | None = Field(
        128.0,
        gt=0,
        description="Cosines model the drift slower than this period; null models none. If unset, it is doubled for "
        "as long as it would take the signal of long blocks.",
    )
    confounds: Columns = Field(
        ["motion"],
        description="Columns, patterns with *, or motion, motion24, wm_csf, compcor and scrub.",
    )
    spike_mm: float | None = Field(
        0.9,
        gt=0,
        description="A volume with a larger framewise displacement gets a regressor; null for none.",
    )
    censor_outliers: bool = Field(
        True, description="Censor volumes whose intensity shows them to be damaged."
    )
    allow_unusable: bool = Field(
        False, description="Keep the runs that are unusable, and give up the error rate."
    )
    dummy_scans: int | None = Field(None, ge=0, description="Volumes to leave out first; null detects them.")
    ar_order: int | None = Field(
        None, ge=0, le=12, description="Order of the noise's autoregression; null spans 3 s, 0 is white."
    )

    @property
    def is_refined(self) -> bool:
        """Whether these settings ask for more than the plain fit."""
        return self.learn_latency or self.hrf_pilot or self.shared_noise


class SamplerConfig(Section):
    """The length and the seed of the MCMC."""

    chains: int = Field(4, ge=1, le=64, description="Chains, each from its own dispersed start.")
    warmup: int | None = Field(None, ge=0, description="Sweeps to discard; null leaves it to the model.")
    draws: int | None = Field(None, ge=4, description="A fixed number per chain; null runs to convergence.")
    max_draws: int | None = Field(None, ge=4, description="The cap per chain; null leaves it to the model.")
    random_seed: int = Field(0, ge=0, description="One seed gives the same maps on any number of threads.")


class DecisionConfig(Section):
    """How a posterior is thresholded."""

    rule: Rule | None = Field(None, description="Null takes each model's own default.")
    threshold: float = Field(0.0, ge=0, description="The effect size that counts, in the effect's units.")
    relevant_effect: float = Field(
        1.0, gt=0, description="The effect that stat-ruledout excludes, in percent signal change."
    )
    lesion_margin_mm: float = Field(10.0, ge=0, description="Nothing is ruled out this close to a lesion.")
    probability: float = Field(
        0.95,
        gt=0.5,
        lt=1,
        description="The posterior probability that ppm and excursion ask for. cluster asks it of a voxel's sign, in "
        "models with no probability of being active. With a threshold, cluster and calibrated ask it of the size.",
    )
    error_rate: float = Field(0.05, gt=0, lt=0.5, description="The level for cluster, calibrated and fdr.")
    fdr_floor: float = Field(
        0.5, ge=0, lt=1, description="The probability that each voxel must pass, for fdr."
    )
    surrogates: int | None = Field(
        None,
        ge=99,
        le=9999,
        description=f"Null maps for cluster and calibrated; null takes {NULL_MAPS}, or {GROUP_NULL_MAPS} for a group's "
        "cluster test.",
    )
    false_negative_loss: float = Field(11.0, ge=0, description="Liu's k₁, for loss.")
    false_positive_loss: float = Field(1.0, ge=0, description="Liu's k₂, for loss.")
    discovery_loss: float = Field(1.0, ge=0, description="Liu's t, for loss.")
    loss_quantile: float = Field(
        0.0, ge=0, lt=0.5, description="Liu's α: the share of voxels above the |z| that sets the loss scale."
    )

    def null_map_count(self, is_group: bool = False) -> int:
        """`calibrated` smooths each null map and holds them all, so a group gets no more for it."""
        return self.surrogates or (GROUP_NULL_MAPS if is_group and self.rule != "calibrated" else NULL_MAPS)


class GroupConfig(Section):
    """The second-level design."""

    covariates: Columns = Field(
        [], description="Columns of participants.tsv: numbers, groups, and interactions such as age*group."
    )
    sessions: str | None = Field(None, description="A contrast of each subject's sessions, such as post-pre.")
    equal_variances: bool = Field(False, description="Take groups that are compared to have one variance.")
    min_coverage: float = Field(0.5, gt=0, le=1, description="The share of subjects that must cover a voxel.")
    null_value: float | None = Field(
        None,
        description="The value that means no effect, such as 0.5 for accuracies; it is taken from every map.",
    )


class ExecutionConfig(Section):
    """Nothing here changes a result."""

    nprocs: int | None = Field(None, ge=1, description="Threads; null takes every core that the job may use.")
    mem_mb: int | None = Field(None, ge=1, description="Memory limit; null takes what the job may use.")
    work_dir: Path | None = Field(None, description="Where temporary files go.")
    skip_bids_validation: bool = Field(False, description="Do not run the BIDS validator.")
    dry_run: bool = Field(False, description="Print the runs, the designs and the memory needed, and stop.")
    reports_only: bool = Field(False, description="Rebuild the reports from existing derivatives.")
    no_report: bool = Field(False, description="Write no report.")
    overwrite: bool = Field(False, description="Replace results of other inputs, options or versions.")
    scheduler: str | None = Field(None, description="A Dask scheduler's address or file, or slurm.")
    workers: int = Field(4, ge=1, description="The most Slurm jobs at a time.")
    slurm: dict[str, Any] = Field({}, description="Arguments for dask-jobqueue's SLURMCluster.")

    @field_validator("slurm")
    @classmethod
    def _typed(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """`--set` and YAML give text, and only the arguments' names tell a count from a queue's name."""
        typed = {key: cls._typed(each) if isinstance(each, dict) else each for key, each in arguments.items()}
        for kind, keys in _SLURM_TYPES.items():
            typed |= {
                key: TypeAdapter(kind).validate_python(typed[key])
                for key in keys
                if isinstance(typed.get(key), str)
            }
        return typed

    @property
    def threads(self) -> int:
        return self.nprocs or usable_cores()
