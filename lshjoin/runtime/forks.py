"""Making a fork by the calling program wait while one of our threads imports or compiles.

Only the forking thread lives on in the child. A lock that another thread held at that moment, such as the
compiler's or that of a half-imported module, would stay locked there for ever.
"""

import functools
import importlib
import os
import threading
from contextlib import AbstractContextManager

_lock = threading.RLock()


def fork_lock() -> AbstractContextManager[object]:
    """The lock to hold while importing or compiling. Every fork waits for it."""
    _register()
    return _lock


@functools.cache
def _register() -> None:
    # These modules lock themselves before a fork too, and the thread that we wait for may need them. Hooks
    # run last to first, so importing them now makes a fork wait for us before it takes their locks.
    for name in ("logging", "concurrent.futures.thread"):
        importlib.import_module(name)
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
