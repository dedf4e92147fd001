"""What the user must know of a result, and what that takes away from it.

There is one way for a notice to travel. A step issues it, and whoever called the step collects it and decides which
results it belongs to. With no collector, it goes to the terminal. Code reads a notice's fields, never its sentence.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

from bayesbold.arrays import Bools

log = logging.getLogger("bayesbold")

Severity = Literal["note", "warning"]
Place = tuple[int, int, int]
"""World coordinates of the maps, in mm."""


@dataclass(frozen=True)
class Notice:
    """Something that is odd about an analysis."""

    code: str
    """A name that never changes, for programs to look for. docs/notices.md lists them all."""
    text: str
    """What is wrong, what that does to the map, and what to do."""
    severity: Severity = "warning"
    """A note needs no action. A good run has no warning."""
    place: Place | None = None
    voids_error_rate: bool = False
    forbids_ruling_out: bool = False
    voxels: Bools | None = field(default=None, compare=False, repr=False)
    """The fitted voxels in which nothing may be ruled out. None stands for all."""


_collected: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def issue(*notices: Notice) -> None:
    """Hand notices to the innermost `collect_notices` of this thread, which keeps each once."""
    collected = _collected.get()
    if collected is None:
        show(notices)
        return
    for notice in notices:
        if notice not in collected:
            collected.append(notice)


def warn(code: str, text: str) -> None:
    """Issue a warning that has no place and takes nothing away."""
    issue(Notice(code, text))


def note(code: str, text: str) -> None:
    """Issue a note that has no place and takes nothing away."""
    issue(Notice(code, text, "note"))


@contextmanager
def collect_notices() -> Iterator[list[Notice]]:
    """Gather the notices of a block. They reach no outer collector unless they are issued again."""
    collected: list[Notice] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def show(notices: Iterable[Notice]) -> None:
    """Write notices to the terminal."""
    for notice in notices:
        if notice.severity == "warning":
            log.warning("%s", notice.text)
        else:
            log.info("note: %s", notice.text)


def warning_texts(notices: Iterable[Notice]) -> list[str]:
    """The sentences of the warnings, without the notes."""
    return [notice.text for notice in notices if notice.severity == "warning"]


def against_error_rate(notices: Iterable[Notice]) -> Notice | None:
    """The first notice that takes the error rate away, or None if the rate holds."""
    return next((notice for notice in notices if notice.voids_error_rate), None)


def at_place(place: Place) -> str:
    """The words for a place within a sentence."""
    x, y, z = place
    return f"at ({x}, {y}, {z}) mm"
