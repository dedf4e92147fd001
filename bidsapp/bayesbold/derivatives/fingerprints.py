"""Tells whether a stored result came from the same inputs and options. The recipes are part of the format."""

import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bayesbold import __version__
from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.surfaces.names import is_surface_file, with_other_hemisphere
from bayesbold.derivatives.compatibility import FORMER_DEFAULTS, Recipes
from bayesbold.derivatives.files import plain
from bayesbold.errors import InputOutputError
from bayesbold.text import require_file


class Fingerprint:
    """Of options and of files' contents. Where a file lies does not count."""

    def __init__(self, *parts: Any, former: Recipes | None = None) -> None:
        """`former` holds the recipes of releases that passed over some of the parts."""
        self._parts = parts
        self._former = former or {}

    def digest(self, version: str = __version__) -> str:
        """What that version would have stored for the same command."""
        parts = self._former.get(version, self._parts)

        def encode(part: Any) -> Any:
            if isinstance(part, Fingerprint):
                return part.digest(version)
            if isinstance(part, BaseModel):
                return _without_defaults(part, version)
            require_file(part)
            return _file_digest(part, part.stat().st_mtime_ns, part.stat().st_size)

        text = json.dumps(plain(parts), sort_keys=True, default=encode)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def surface_parts(config: Config, found: Sequence[Path] = ()) -> list[list[Path]]:
    """What a mask on a surface also rests on: these meshes, and the other hemisphere of each of the user's files."""
    given = [*config.mesh, *filter(None, [config.mask, config.lesion_mask, config.atlas])]
    paths = [
        *found,
        *(file for path in given if is_surface_file(path) for file in with_other_hemisphere(path)),
    ]
    return [paths] if paths else []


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
