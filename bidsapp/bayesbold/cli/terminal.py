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
    def __init__(self, has_bars: bool) -> None:
        super().__init__()
        self._seen: set[str] = set()
        self._has_bars = has_bars
        self._bars: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        line = one_line(record.getMessage())
        if line not in self._seen:
            self._seen.add(line)
            self.clear_bars()
            print(f"warning: {line}" if record.levelno >= logging.WARNING else line, file=sys.stderr)
            if self._has_bars:
                self._start_bars()

    def show(self, progress: "Progress") -> None:
        if self._bars is None:
            self._start_bars()
        counts = progress.sweeps
        for task in self._bars.task_ids[1 + len(counts) :]:
            self._bars.remove_task(task)
        while len(self._bars.task_ids) <= len(counts):
            self._bars.add_task("", status="")
        for number, (task, done) in enumerate(zip(self._bars.task_ids[1:], counts, strict=True), 1):
            name, status = (
                f"chain {number}" * (len(counts) > 1),
                f"{done}/{progress.planned} {progress.status}",
            )
            self._bars.update(task, description=name, completed=done, total=progress.planned, status=status)

    def _start_bars(self) -> None:
        """The first bar pulses, so that something moves during steps that cannot count their work."""
        from rich import progress as bars
        from rich.console import Console

        columns = ("{task.description}", bars.BarColumn(), "{task.fields[status]}")
        self._bars = bars.Progress(
            bars.SpinnerColumn(),
            *columns,
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._bars.add_task("working", total=None, status="")
        self._bars.start()

    def clear_bars(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars = None


@contextmanager
def terminal() -> Iterator[Callable[["Progress"], None] | None]:
    """Yields what draws the bars; None where the output is a file."""
    log, handler = logging.getLogger("bayesbold"), _Terminal(sys.stderr.isatty())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield handler.show if sys.stderr.isatty() else None
    finally:
        handler.clear_bars()
        log.removeHandler(handler)
        log.propagate = True
