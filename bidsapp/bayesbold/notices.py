"""Warnings for the user. A step states them, and whoever called the step decides which results they belong to."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(*sentences: str) -> None:
    """Add sentences to the innermost `collect_warnings` of this thread, each once."""
    if (collected := _collected.get()) is not None:
        collected += [each for each in dict.fromkeys(sentences) if each not in collected]


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """The warnings of the block. They reach no outer collector unless they are given to `warn` again."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
