"""The decorators that compile kernels."""

import contextlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from bayesbold.compiler.cache import cache_folder, choose_cpu
from bayesbold.compiler.linking import OwnCopiesCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
_SETTINGS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "pipeline_class": OwnCopiesCompiler,
}


def kernel(function: Function) -> Function:
    """Compile a function on first use, release the GIL in it, and keep its machine code on disk.

    Args:
        function: A function of numbers, arrays and named tuples that numba can compile.
    """
    folder = cache_folder(Path(inspect.getfile(function)).parent)
    if folder is None:
        return cast(Function, numba.njit(**_SETTINGS)(function))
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
    """Compile a small function into the kernels that call it, so that their loops still vectorise.

    Args:
        function: A function of numbers that numba can compile.
    """
    choose_cpu()  # numba fixes it at its first decorator
    return cast(Function, numba.njit(forceinline=True, **_SETTINGS)(function))
