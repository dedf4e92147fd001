"""A model, its options, and the ways in which it says what it takes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict

from bayesbold.plugin.inputs import Cohort, Estimate, Series, ZMaps
from bayesbold.plugin.outputs import Fit
from bayesbold.sampler import Sampler


class Options(BaseModel):
    """A model's options, set as `models.<name>.<key>`. Give each field a default and a description."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class NeedsEstimate:
    """`fit` is called with an `Estimate` for each contrast.

    Attributes:
        residuals: Whether it must hold the whitened residuals.
        prior_map: Whether the model takes the user's prior map.
    """

    residuals: bool = False
    prior_map: bool = False


@dataclass(frozen=True)
class NeedsSeries:
    """`fit` is called with a `Series`.

    Attributes:
        per_run: One fit for each run; otherwise a task's runs come together.
        per_contrast: One fit for each contrast; otherwise all contrasts are targets of one fit.
        prior_map: Whether the model takes the user's prior map.
        parcels: Whether the model takes the user's atlas.
        constant_effect: Whether the model takes each effect as constant over time. Its series are then adjusted, so
            that their least-squares fit is the refined estimate. Otherwise they are as measured.
    """

    per_run: bool = True
    per_contrast: bool = True
    prior_map: bool = False
    parcels: bool = False
    constant_effect: bool = False


@dataclass(frozen=True)
class NeedsZMaps:
    """`fit` is called with `ZMaps`. A model that takes one map is fitted to each in turn.

    Attributes:
        fewest: The fewest maps that one fit takes.
        most: The most, or None for no limit.
        two_resolutions: The second of two maps is a coarser one, moved onto the first's grid by nearest neighbour.
        one_target: The maps yield one effect; otherwise each map is a target.
        learns_noise: It would take smooth noise for signal, as a learned noise variance does, so a smoothed map is
            refused.
    """

    fewest: int = 1
    most: int | None = 1
    two_resolutions: bool = False
    one_target: bool = False
    learns_noise: bool = True


@dataclass(frozen=True)
class NeedsCohort:
    """`fit` is called with a `Cohort` for each term of a group's design. The model serves the group level alone."""


Needs = NeedsEstimate | NeedsSeries | NeedsZMaps | NeedsCohort
Data = TypeVar("Data", bound=Estimate | Series | ZMaps | Cohort)
ModelOptions = TypeVar("ModelOptions", bound=Options)


class Model(ABC, Generic[Data, ModelOptions]):
    """Sees arrays, a lattice and its own options. It raises `DataError` for data that it cannot fit.

    Attributes:
        name: Lower-case letters and digits: the value of `--model`, and of `desc-` in file names.
        summary: One line, for `--list-models` and the report.
        citation: The paper to cite.
        options: The class of its options.
        default_decision: The name of a decision rule. None takes the application's default.
        domains: Where it can be fitted: on a `grid` of voxels, on a `mesh` of the cortex, or on both. A model on a
            mesh takes an `Estimate` or a `Cohort`, whose `lattice` is then a `Mesh`.
        can_resume: Where the significant voxels need more draws, `fit` is called again. Set this if it runs one set
            of chains until convergence, and learns of them only from what the sampler returns. The sampler then
            takes those chains up again; otherwise it repeats them from the start.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    citation: ClassVar[str]
    options: type[ModelOptions]
    default_decision: ClassVar[str | None] = None
    domains: ClassVar[tuple[Literal["grid", "mesh"], ...]] = ("grid",)
    can_resume: ClassVar[bool] = False

    @abstractmethod
    def needs(self, options: ModelOptions) -> Needs:
        """Say what `fit` takes.

        Args:
            options: The user's options for this model.
        """

    @abstractmethod
    def fit(self, data: Data, options: ModelOptions, sampler: Sampler) -> Fit:
        """Sample the posterior, through `sampler.run`.

        Args:
            data: An `Estimate`, a `Series`, `ZMaps` or a `Cohort`, as `needs` has asked.
            options: The user's options for this model.
            sampler: It holds the user's seed and lengths.
        """
