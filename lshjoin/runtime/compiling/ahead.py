"""Compiling kernels before they are called, in other processes, since numba can use only one core.

`kernels.json` has the argument types of each kernel, and the kernels that each of many tiny jobs calls. It is only
a guide: a kernel that no other process has compiled is compiled by the one that calls it.
"""

import contextlib
import functools
import json
import os
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lshjoin.errors import ResourceError
from lshjoin.runtime.compiling.cache import UNSAVED, CacheEntry, cache_root
from lshjoin.runtime.context import COMPILING, Context, compile_log
from lshjoin.runtime.lazy import load
from lshjoin.runtime.memory import default_budget

LISTING = Path(__file__).with_name("kernels.json")
_BUDGET_PER_PROCESS = 1 << 30  # A compiler takes a quarter of this, and the job needs the rest.
_MOST_FOR_A_JOB, _MOST_FOR_ALL = 3, 15  # More processes would end no sooner than the slowest kernel.
_handed_out: set[str] = set()
_processes: list["subprocess.Popen[bytes]"] = []


def name_of(kernel: Callable[..., Any]) -> str:
    """The name by which `kernels.json` lists a kernel."""
    return f"{kernel.__module__}:{kernel.__name__}"


def compile_companions(kernel: Callable[..., Any], context: Context) -> None:
    """Start compiling the kernels that most jobs call after `kernel`, unless that is under way already."""
    name = name_of(kernel)
    if name in _handed_out or any(process.poll() is None for process in _processes):
        return
    rests = [job[job.index(name) + 1 :] for job in _listing()["jobs"] if name in job]
    counts = Counter(later for rest in rests for later in rest)
    likely = [
        later for later, count in counts.items() if 2 * count >= len(rests) and later not in _handed_out
    ]
    _handed_out.update(likely)
    _start(likely, _MOST_FOR_A_JOB, context)


def compile_everything(context: Context) -> Path:
    """Compile every kernel that is not in the cache yet, and return the cache folder."""
    folder, names = cache_root(), _missing(_listing()["signatures"])
    if folder is None or (names and not os.access(folder, os.W_OK)):
        raise ResourceError(UNSAVED)
    if names:
        compile_log.tell(COMPILING)
    _start(names, _MOST_FOR_ALL, context)
    with context.progress("compiling", len(names)) as advance:
        for name in names:
            _entry(name).fill(waits=False)
            advance(1)
        for name in _missing(names):
            _entry(name).fill()
    if _missing(names):
        raise ResourceError(UNSAVED)
    return folder


@functools.cache
def _listing() -> dict[str, Any]:
    return json.loads(LISTING.read_text())


def _entry(name: str) -> CacheEntry:
    return CacheEntry(load(name).__wrapped__, _listing()["signatures"][name])


def _missing(names: Iterable[str]) -> list[str]:
    return [name for name in names if not _entry(name).read()]


def _start(names: list[str], most: int, context: Context) -> None:
    """Have up to `most` other processes compile these kernels, as far as the run's threads and memory allow."""
    folder = cache_root()
    if folder is None or not os.access(folder, os.W_OK):
        return
    count = min(context.threads, (context.memory or default_budget()) // _BUDGET_PER_PROCESS) - 1
    script = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import _serve; _serve(sys.argv[1:])"
    for _ in range(min(count, most, len(names))):
        with contextlib.suppress(OSError):  # The system refuses another process.
            _processes.append(
                subprocess.Popen(
                    [sys.executable, "-c", script, *reversed(names)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
            )


def _serve(names: list[str]) -> None:
    """Compile those of these kernels that no other process has taken. End early if the parent process does."""

    def end_with_parent() -> None:
        os.read(0, 1)  # Nothing is sent, so this returns when the pipe is closed.
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    for name in _missing(names):
        _entry(name).fill(waits=False)
    os._exit(0)
