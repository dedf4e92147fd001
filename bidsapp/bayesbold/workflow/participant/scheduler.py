"""Runs work items as dask.distributed tasks, on a given scheduler or on Slurm. All machines share the file system."""

import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesbold.config.models import choose_models
from bayesbold.config.schema import Config
from bayesbold.errors import BayesBoldError, Failures, InputOutputError, UsageError
from bayesbold.workflow.participant.memory import estimate_mb
from bayesbold.workflow.participant.work_item import WorkItem, run_work_item
from bayesbold.workflow.writing import report_on

log = logging.getLogger("bayesbold")


def run_on_scheduler(items: Sequence[WorkItem], config: Config) -> list[tuple[str, Failures]]:
    """Returns subjects with their failures.

    The scheduler gives a lost worker's task to another, which goes on from the finished results.
    """
    try:
        from distributed import as_completed
    except ImportError:
        raise UsageError("--scheduler needs the `cluster` extra of BayesBOLD") from None
    # Workers may share a node, so each takes one thread unless it is told more.
    config = config.model_copy(
        update={"execution": config.execution.model_copy(update={"nprocs": config.execution.nprocs or 1})}
    )
    outcomes = []
    unfinished = Counter(item.subject for item in items)
    with _client(items, config) as client:
        owners = {
            client.submit(_logged, run_work_item, replace(item, config=config), pure=False): item
            for item in items
        }
        reports: dict[Any, str] = {}
        futures = as_completed(owners, loop=client.loop)
        for future in futures:
            item = owners.pop(future, None)
            subject = item.subject if item else reports.pop(future)
            outcomes.append((subject, _collect(future, item.tasks[0].name if item else "a report")))
            unfinished.subtract([item.subject] if item else [])
            if item and not unfinished[item.subject]:
                folder = item.output.root / f"sub-{item.subject}"
                report = client.submit(_logged, report_on, folder, config.execution, pure=False)
                reports[report] = subject
                futures.add(report)
    return outcomes


def _collect(future: Any, name: str) -> Failures:
    try:
        failures, messages = future.result()
    except Exception as error:  # a task that kills every worker that tries it, or a fault in a plugin
        return [BayesBoldError(f"{name}: its task failed on the cluster: {type(error).__name__}: {error}")]
    for level, message in messages:
        log.log(level, "%s", message)
    return list(failures)


class _Recorder(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[tuple[int, str]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append((record.levelno, record.getMessage()))


def _logged(work: Callable[..., Failures], *arguments: Any) -> tuple[Failures, list[tuple[int, str]]]:
    """On a worker. Its warnings must reach the user, who does not read the worker's log."""
    recorder = _Recorder()
    log.setLevel(logging.INFO)
    log.addHandler(recorder)
    try:
        return work(*arguments), recorder.messages
    finally:
        log.removeHandler(recorder)


@contextmanager
def _client(items: Sequence[WorkItem], config: Config) -> Iterator[Any]:
    from distributed import Client

    where = str(config.execution.scheduler)
    with ExitStack() as stack:
        try:
            if where == "slurm":
                client = Client(stack.enter_context(_slurm(items, config)))
            else:
                client = Client(scheduler_file=where) if Path(where).is_file() else Client(where)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputOutputError(f"the scheduler '{where}' cannot be used: {error}") from None
        yield stack.enter_context(client)


def _slurm(items: Sequence[WorkItem], config: Config) -> Any:
    import shutil

    from dask_jobqueue import SLURMCluster

    if not shutil.which("sbatch"):
        raise UsageError("--scheduler slurm needs Slurm's sbatch on the PATH")
    execution, models = config.execution, choose_models(config)
    needed = max((sum(estimate_mb(task, models, config) for task in item.tasks) for item in items), default=0)
    settings = {
        "cores": 1,
        "job_cpu": execution.nprocs,
        "memory": f"{execution.mem_mb or 1024 + 2 * needed}MiB",
        "walltime": "04:00:00",
        "log_directory": str(items[0].output.root / "logs") if items else None,
        "scheduler_options": {"dashboard_address": None},
    }
    cluster = SLURMCluster(**(settings | execution.slurm))
    # Unlike a fixed size, this replaces a job that ends, and gives idle nodes back.
    cluster.adapt(minimum_jobs=1, maximum_jobs=execution.workers)
    return cluster
