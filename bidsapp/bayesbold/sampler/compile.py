"""The decorators that compile kernels, and the disk cache behind them."""

import contextlib
import functools
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    root = _cache_root()
    if root is None:
        return cast(Function, numba.njit(**_SETTINGS)(function))
    # numba notices a change to a kernel's own file only, not to the kernels that it calls.
    own_package = Path(inspect.getfile(function)).parent
    folder = root / f"{_fingerprint(Path(__file__).parent)}-{_fingerprint(own_package)}"
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(cache=True, **_SETTINGS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    if cache := getattr(compiled, "_cache", None):  # absent under NUMBA_DISABLE_JIT
        cache.load_overload = _forgiving(cache, cache.load_overload)
        cache.save_overload = _forgiving(cache, cache.save_overload)
    return cast(Function, compiled)


def _forgiving(cache: Any, access: Callable[..., Any]) -> Callable[..., Any]:
    """A damaged cache, or a full disk, costs a compilation and nothing more."""

    def guarded(*arguments: Any) -> Any:
        try:
            return access(*arguments)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                cache.flush()
            return None

    return guarded


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it, so that their loops still vectorise."""
    return cast(Function, numba.njit(forceinline=True, **_SETTINGS)(function))


@functools.cache
def _fingerprint(package: Path) -> str:
    digest = hashlib.sha256()
    for source in sorted(package.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


@functools.cache
def _cache_root() -> Path | None:
    """The first writable place; containers and cluster jobs often have no home."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if base and not base.startswith("~") and _is_writable(Path(base, "bayesbold")):
            return Path(base, "bayesbold")
    if not hasattr(os, "getuid"):
        return None
    # Cached kernels are code, so a folder under the shared temporary one must be ours alone.
    try:
        private = Path(tempfile.gettempdir(), f"bayesbold-{os.getuid()}")
    except FileNotFoundError:
        return None
    if _is_writable(private) and private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o22:
        return private
    return None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
