"""Tells whether a stored result came from the same inputs and options. The recipes are part of the format."""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bayesbold import __version__
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.derivatives.files import plain
from bayesbold.errors import InputOutputError
from bayesbold.text import require_file

FORMER_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "0.1.0": {
        "PointProcessOptions": {
            "expected_centres": 20.0,
            "height": 2.0,
            "max_height": 50.0,
            "width": 12.0,
            "max_width": 30.0,
        },
        "SvcOptions": {"intercept": True},
        "UnitNoiseOptions": {"noise_variance": None},
        "Samcar3Options": {"noise_variance": None},
    }
}
"""By release and by class of settings, the defaults that have changed since."""


class Fingerprint:
    """Of options and of files' contents. Where a file lies does not count."""

    def __init__(self, *parts: Any, former: Mapping[str, "Fingerprint"] | None = None) -> None:
        """`former` holds the recipes of releases that passed over some of the parts."""
        self._parts, self._former = parts, former or {}

    def digest(self, version: str = __version__) -> str:
        """What that version would have stored for the same command."""
        if version in self._former:
            return self._former[version].digest(version)

        def encode(part: Any) -> Any:
            if isinstance(part, Fingerprint):
                return part.digest(version)
            if isinstance(part, BaseModel):
                return _without_defaults(part, version)
            require_file(part)
            return _file_digest(part, part.stat().st_mtime_ns, part.stat().st_size)

        text = json.dumps(plain(self._parts), sort_keys=True, default=encode)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def model_settings(chosen: ChosenModel, config: Config) -> list[object]:
    """What a model's result depends on beside its data."""
    return [
        chosen.options,
        config.sampler,
        config.decision,
        config.prior_map if chosen.takes_prior_map else None,
    ]


def _without_defaults(settings: BaseModel, version: str) -> dict[str, Any]:
    """Defaults are left out, so that a new key changes nothing."""
    former = FORMER_DEFAULTS.get(version, {}).get(type(settings).__name__, {})
    stated = settings.model_dump(mode="json", exclude_unset=True, include=set(former))
    differing = {key: value for key, value in stated.items() if value != former[key]}
    return settings.model_dump(mode="json", exclude_defaults=True, exclude=set(former)) | differing


@functools.lru_cache(maxsize=4096)
def _file_digest(path: Path, _modified: int, _size: int) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None
