"""The spatial prior on a group's coefficient: the default model, given the random-effects estimate.

τ is integrated out at each voxel first, from the subjects alone. If it were sampled beside the field, a
small, strong activation could pass for a large τ about a flat field, and vanish from the map.
"""

from bayesbold.config.models import ChosenModel, choose_model
from bayesbold.config.schema import DEFAULT_MODEL, Config
from bayesbold.plugin import Estimate, Fit, Model, Needs, Options
from bayesbold.sampler import Sampler


class Group(Model[Estimate, Options]):
    name = "group"
    summary = "Random effects across subjects, with a Gaussian field on the group effect"
    citation = (
        "Gössl C, Auer DP, Fahrmeir L (2000). Bayesian spatio-temporal inference in functional magnetic "
        "resonance imaging. Sonderforschungsbereich 386, Paper 192, LMU München."
    )
    default_decision = "calibrated"

    def __init__(self, field: ChosenModel) -> None:
        self._field = field.model

    def needs(self, options: Options) -> Needs:
        return self._field.needs(options)

    def fit(self, data: Estimate, options: Options, sampler: Sampler) -> Fit:
        return self._field.fit(data, options, sampler)


def group_model(config: Config, column_variance: float = 1.0) -> ChosenModel:
    """A slope's prior follows its covariate's scale, so that years and months give the same map."""
    field = choose_model(DEFAULT_MODEL, config)
    rate = field.options.model_dump()["precision_rate"] / column_variance
    return ChosenModel(Group(field), field.options.model_copy(update={"precision_rate": rate}))
