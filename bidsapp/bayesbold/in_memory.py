"""An input that a program hands over in place of a file. Every reader takes either."""

from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any


@dataclass(frozen=True, eq=False)
class InMemory:
    """Its name stands in messages, and says what a file's name would: the format, and the hemisphere."""

    name: str
    content: Any
    """A nibabel image, the text of a table, or a tuple with a `File` for each hemisphere."""

    def __str__(self) -> str:
        return self.name

    @property
    def suffix(self) -> str:
        return PurePath(self.name).suffix


File = Path | InMemory
