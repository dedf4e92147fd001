"""Tells whether a stored result came from the same inputs and options. The recipes are part of the format."""

import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bayesbold.config.models import ChosenModel
from bayesbold.config.schema import Config
from bayesbold.dataset.surfaces.names import is_surface_file, with_other_hemisphere
from bayesbold.derivatives.files import plain
from bayesbold.errors import InputOutputError
from bayesbold.in_memory import File
from bayesbold.text import require_file


class Fingerprint:
    """Of options and of files' contents. Where a file lies does not count."""

    def __init__(self, *parts: Any) -> None:
        self._parts = parts

    def digest(self) -> str:
        def encode(part: Any) -> Any:
            if isinstance(part, Fingerprint):
                return part.digest()
            if isinstance(part, BaseModel):
                # Defaults are left out, so that a new key changes nothing.
                return part.model_dump(mode="json", exclude_defaults=True)
            require_file(part)
            return _file_digest(part, part.stat().st_mtime_ns, part.stat().st_size)

        text = json.dumps(plain(self._parts), sort_keys=True, default=encode)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def surface_parts(config: Config, found: Sequence[File] = ()) -> list[list[File]]:
    """What a mask on a surface also rests on: these meshes, and the other hemisphere of each of the user's files."""
    given = [*config.mesh, *filter(None, [config.mask, config.lesion_mask, config.atlas])]
    paths = [
        *found,
        *(file for path in given if is_surface_file(path) for file in with_other_hemisphere(path)),
    ]
    return [paths] if paths else []


def model_settings(chosen: ChosenModel, config: Config) -> list[object]:
    """What a model's result depends on beside its data."""
    # To name the default number of null maps changes nothing.
    usual = config.decision.model_copy(update={"surrogates": None})
    is_usual = usual.null_map_count(chosen.is_of_group) == config.decision.null_map_count(chosen.is_of_group)
    return [
        chosen.options,
        config.sampler,
        usual if is_usual else config.decision,
        config.prior_map if chosen.takes_prior_map else None,
    ]


@functools.lru_cache(maxsize=4096)
def _file_digest(path: Path, _modified: int, _size: int) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None
