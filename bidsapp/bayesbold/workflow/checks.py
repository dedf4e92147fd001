"""Everything that can be found wrong with a configuration before any data are read."""

import logging
from pathlib import Path

from bayesbold.config.models import ChosenModel, choose_models
from bayesbold.config.schema import Config
from bayesbold.design.contrasts import parse_contrast
from bayesbold.errors import UsageError
from bayesbold.inference.threshold import rule_of
from bayesbold.plugin.registry import installed
from bayesbold.text import require_file

log = logging.getLogger("bayesbold")


def check_config(config: Config) -> list[ChosenModel]:
    """The models to fit, once everything is found in order."""
    models = choose_models(config)
    for chosen in models:
        rule_of(chosen, config)
    for expression in config.contrasts.values():
        parse_contrast(expression)
    if config.design.hrf_pilot and config.design.hrf not in ("gamma", "poisson"):
        raise UsageError("design.hrf_pilot needs design.hrf to be gamma or poisson")
    for path in (config.mask, config.lesion_mask, config.atlas, config.prior_map, config.stats_model):
        if isinstance(path, Path):
            require_file(path)
    if config.prior_map and not any(chosen.takes_prior_map for chosen in models):
        log.warning("None of the chosen models takes a prior map, so it is not used.")
    for failure in installed().failures:
        log.warning("%s", failure)
    return models
