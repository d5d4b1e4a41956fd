"""Deferring Ctrl-C and other stop signals, so that a few quick steps are never left half done."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextlib.contextmanager
def signals_deferred() -> Iterator[None]:
    """Make a signal that would stop the program wait until the block ends. Only the main thread can do so.

    The handlers are swapped, since a blocked signal would just go to another thread, and Python would still run
    its handler in this one.
    """
    received: list[int] = []

    def deliver() -> None:
        for number in received:
            signal.raise_signal(number)

    with contextlib.ExitStack() as stack:
        stack.callback(deliver)
        for number in _STOPPING if threading.current_thread() is threading.main_thread() else ():
            # A handler that was not set from Python is None, and could not be put back.
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                stack.callback(signal.signal, number, handler)
                signal.signal(number, lambda number, frame: received.append(number))
        yield
