"""How many cores and how much memory this job may use, which on a cluster is less than the node has."""

import atexit
import ctypes
import gc
import os
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8
"""From malloc.h."""


def usable_cores() -> int:
    """By the process's affinity and its container's quota."""
    import joblib  # it loads numpy, which must wait for `cap_library_threads`

    return int(joblib.cpu_count())


def usable_memory_mb() -> int:
    """By the machine's memory and the cgroups' limits."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34]
    for folder in _cgroup_folders():
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits) // 2**20


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like a thread pool's `map`, but it reads only a few items ahead."""
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def cap_library_threads(threads: int) -> None:
    """BLAS sizes its pool by the node's cores when it loads, so call this before importing numpy."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = str(threads)


def collect_garbage_seldom() -> None:
    """Imports and compilation make millions of objects that live on, and Python would scan them again and again."""
    gc.set_threshold(200_000, 30, 100)
    atexit.register(gc.freeze)


def reuse_freed_memory() -> None:
    """glibc hands large arrays back to the system at once, and the next one then pays for each page again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        for parameter, megabytes in ((_M_MMAP_THRESHOLD, 32), (_M_TRIM_THRESHOLD, 128), (_M_TOP_PAD, 16)):
            mallopt(parameter, megabytes * 2**20)
        # With a heap of its own, each thread would keep that much for itself.
        mallopt(_M_ARENA_MAX, 1)


def release_freed_memory() -> None:
    """Hand back the holes in glibc's heap. Arrays too large to fit in them would otherwise come on top."""
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if malloc_trim:
        malloc_trim(0)


def ensure_temporary_folder(*fallbacks: Path | None) -> None:
    """A container with a read-only root has no /tmp, which the validator and matplotlib need."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        for folder in filter(None, (*fallbacks, Path("/dev/shm"))):
            if os.access(folder, os.W_OK):
                os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
                return


def ensure_home() -> None:
    """A container's user may have no entry in /etc/passwd, and pybids cannot be imported without a home's name."""
    try:
        Path.home()
    except RuntimeError:
        os.environ["HOME"] = "/nonexistent"


def _cgroup_folders() -> list[Path]:
    """This process's groups and their ancestors, in version 2's layout and in version 1's."""
    folders = [CGROUP_ROOT]
    for line in OWN_CGROUPS.read_text().splitlines() if OWN_CGROUPS.exists() else []:
        _, controllers, group = line.split(":", 2)
        own = Path(group.lstrip("/"))
        folders += [CGROUP_ROOT / controllers / each for each in (own, *own.parents)]
    return folders


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):  # absent, or "max"
        return []
