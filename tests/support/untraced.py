"""Coverage traces numba's compiler too, which doubles its time and shows nothing of ours."""

import sys
import threading

from numba.core import event


class _Untraced(event.Listener):
    """Switches a thread's tracer off while it holds the compiler's lock, which it may take several times over."""

    def __init__(self):
        self._threads = threading.local()

    def on_start(self, event):
        vars(self._threads).setdefault("tracers", []).append(sys.gettrace())
        sys.settrace(None)

    def on_end(self, event):
        sys.settrace(self._threads.tracers.pop())


def compile_untraced():
    event.register("numba:compiler_lock", _Untraced())
