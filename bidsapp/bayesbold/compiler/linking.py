"""Makes each kernel run its own copy of the kernels that it calls.

numba optimises such a copy anew, which can change the order of a sum and so its last digit. It then lets all callers
share whichever copy the process loaded first. A result would thus depend on what was run before it, and on whether
its kernels were just compiled or came from the cache.
"""

from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_COMPILED_FROM_PYTHON = "_ZN"
"""Such names start like this. The others are numba's runtime, which does no arithmetic."""


class _OwnCopiesLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The machine code of one kernel."""

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith(_COMPILED_FROM_PYTHON):
                function.linkage = Linkage.internal


class OwnCopiesCompiler(Compiler):  # type: ignore[misc]
    """numba's own compiler, but for the library that it fills."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        if self.state.library is None:
            self.state.library = _OwnCopiesLibrary(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(func)
