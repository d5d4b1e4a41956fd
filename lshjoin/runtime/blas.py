"""Keeping BLAS on the thread that calls it, since a run has its own threads and a limit on them.

The setting belongs to the whole process. It is in force only while a run needs it, and never for the sake of
a run that has handed control back to the calling program, whose own use of BLAS must not be slowed.
"""

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import LibController

# The lock is reentrant because the garbage collector may close an abandoned search at any moment.
_lock = threading.RLock()
_users: list[object] = []  # This has the run of each `one_blas_thread` block that is open.
_paused: "weakref.WeakSet[object]" = weakref.WeakSet()
_originals: dict["LibController", int] = {}  # This has the threads that each limited library had before.


@functools.cache
def _libraries() -> list["LibController"]:
    import threadpoolctl

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def one_blas_thread(context: object = None) -> Iterator[None]:
    """Limit BLAS to one thread in this block, except while `context` is paused."""
    try:
        with _lock:
            _users.append(context)
            if context not in _paused:
                for library in _libraries():
                    if library not in _originals:
                        _originals[library] = library.num_threads
                        _set_threads(library, 1)
        yield
    finally:
        with _lock, contextlib.suppress(ValueError):  # A fork has emptied the list.
            _users.remove(context)
            _restore_if_unused()


def pause_blas_limit(context: object) -> None:
    """Lift the limit that `context` holds, even if its threads are still working ahead of the caller."""
    with _lock:
        _paused.add(context)
        _restore_if_unused()


def resume_blas_limit(context: object) -> None:
    """Let the next `one_blas_thread` block of `context` take effect again."""
    with _lock:
        _paused.discard(context)


def _restore_if_unused() -> None:
    if all(context in _paused for context in _users):
        while _originals:
            library, threads = _originals.popitem()
            if library.num_threads == 1:  # Any other value is the calling program's own choice.
                _set_threads(library, threads)


def _set_threads(library: "LibController", threads: int) -> None:
    library.set_num_threads(threads)
    # Newer releases of threadpoolctl let only the first thread that changes OpenBLAS change it again, and
    # ignore the others. The next change may come from another of our threads, or from the calling program.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _restore_in_child() -> None:
    """Lift the limit in a forked child, where the threads that would have lifted it do not exist."""
    global _lock
    _lock = threading.RLock()  # One of those threads may have held the old one.
    _users.clear()
    _restore_if_unused()


os.register_at_fork(after_in_child=_restore_in_child)
