"""Calls a plugin's model, and checks what it returns."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

from bayesbold.config.models import ChosenModel
from bayesbold.config.steps import InferenceSettings
from bayesbold.contrast.data import ContrastData
from bayesbold.errors import BayesBoldError
from bayesbold.fitting.fit_input import Data
from bayesbold.fitting.standard_scale import fit_at_standard_scale
from bayesbold.plugin import Fit, Series
from bayesbold.resources import release_freed_memory
from bayesbold.sampler import Posterior, Sampler


def make_sampler(settings: InferenceSettings) -> Sampler:
    """A sampler with the user's settings."""
    return Sampler(
        **settings.sampler.model_dump(exclude={"random_seed"}),
        seed=settings.sampler.random_seed,
        threads=settings.threads,
        threshold=settings.decision.threshold,
    )


def fit_model(chosen: ChosenModel, data: Data, contrasts: Sequence[ContrastData], sampler: Sampler) -> Fit:
    """Fit data that have a target for each of `contrasts`.

    A fault in one plugin must not cost the other models and subjects, so it becomes a `BayesBoldError`.
    """
    where = f"{contrasts[0].name}, model {chosen.name}"
    # A model of several targets has its priors on the design's columns, which have a standard size already.
    scale = contrasts[0].origin.scale if len(contrasts) == 1 else 1.0
    try:
        with _tidy_heap() if isinstance(data, Series) else nullcontext():
            fit = fit_at_standard_scale(chosen, data, scale, sampler)
    except BayesBoldError as error:
        raise type(error)(f"{where}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise BayesBoldError(
            f"{where}: its plugin failed at {Path(place.filename).name}:{place.lineno} with "
            f"{type(error).__name__}: {error}"
        ) from error
    if np.atleast_2d(fit.posterior.mean).shape != (len(contrasts), data.lattice.size):
        raise BayesBoldError(f"{where}: the model returned an effect of shape {fit.posterior.mean.shape}")
    if sampler.keep_joint and not _joint_draws_fit(fit.posterior):
        raise BayesBoldError(
            f"{where}: the model's joint draws do not match its maps; choose another --decision"
        )
    return fit


@contextmanager
def _tidy_heap() -> Iterator[None]:
    """A model of time series takes hundreds of megabytes, in other pieces than the steps before and after it."""
    release_freed_memory()
    yield
    release_freed_memory()


def _joint_draws_fit(posterior: Posterior) -> bool:
    """A plugin that reorders its posterior can forget them, and they would then mark the wrong voxels."""
    if posterior.joint is None or 8 * posterior.joint.shape[2] < posterior.above.size:
        return False
    some = posterior.joint[:: max(1, len(posterior.joint) // 64), 0]
    shares = np.unpackbits(some, axis=1, count=posterior.above.size).mean(axis=0)
    return bool(np.mean((shares - posterior.above.ravel()) ** 2) < 0.01 + 1 / len(some))
