"""Notes, warnings and progress bars, on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesbold.sampler.runner import Progress


def one_line(message: object) -> str:
    """A name in a dataset may hold line breaks or a terminal's escape codes."""
    return "".join(each if each.isprintable() else "?" for each in " ".join(str(message).split()))


class _Terminal(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()
        self._bars: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        line = one_line(record.getMessage())
        if line not in self._seen:
            self._seen.add(line)
            self.clear_bars()
            print(f"warning: {line}" if record.levelno >= logging.WARNING else line, file=sys.stderr)

    def show(self, progress: "Progress") -> None:
        from rich import progress as bars
        from rich.console import Console

        if self._bars is None:
            status = "{task.fields[status]}"
            columns = ("{task.description}", bars.BarColumn(), bars.MofNCompleteColumn())
            self._bars = bars.Progress(*columns, status, console=Console(stderr=True), transient=True)
            self._bars.start()
        while len(self._bars.task_ids) < len(progress.sweeps):
            self._bars.add_task(f"chain {len(self._bars.task_ids) + 1}", status="")
        for task, sweeps in zip(self._bars.task_ids, progress.sweeps, strict=False):
            self._bars.update(task, completed=sweeps, total=progress.planned, status=progress.status)

    def clear_bars(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars = None


@contextmanager
def terminal() -> Iterator[Callable[["Progress"], None] | None]:
    """Yields what draws the bars; None where the output is a file."""
    log, handler = logging.getLogger("bayesbold"), _Terminal()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield handler.show if sys.stderr.isatty() else None
    finally:
        handler.clear_bars()
        log.removeHandler(handler)
        log.propagate = True
