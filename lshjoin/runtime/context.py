"""What every stage shares in one run: its threads, memory budget, timings and messages."""

import contextlib
import itertools
import math
import sys
import threading
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

from lshjoin.errors import ResourceError
from lshjoin.runtime.limits import threads_that_fit
from lshjoin.runtime.memory import (
    HUGE_PART_BYTES,
    OVERHEAD,
    READER_BYTES,
    TooLargeError,
    peak_memory,
    spell_size,
)
from lshjoin.runtime.messages import say
from lshjoin.runtime.threads import available_cores, stream_in_order

Item = TypeVar("Item")
Result = TypeVar("Result")
# Counts and facts on their way to a JSON file. Their keys are part of the public interface.
Report = dict[str, Any]
Verbosity = Literal["silent", "library", "quiet", "full"]
COMPILING = "compiling kernels for this machine; later runs reuse them"


class CompileLog:
    """Time spent on compiling and loading kernels, which belongs to the process and not to one run."""

    def __init__(self) -> None:
        self.seconds, self._told = 0.0, set[str]()
        self.listener: Callable[[str], object] | None = _log_warning
        self.look_ahead: Callable[[Callable[..., Any]], None] | None = (
            None  # It is told of each missing kernel.
        )

    def announce(self, kernel: Callable[..., Any]) -> None:
        """Say why the run is about to pause."""
        self.tell(COMPILING)
        if self.look_ahead:
            self.look_ahead(kernel)

    def tell(self, message: str) -> None:
        """Give the listener a message, unless it has had that one."""
        if self.listener and message not in self._told:
            self._told.add(message)
            self.listener(message)


def _log_warning(message: str) -> None:
    """Tell a caller in Python. A warning of the `warnings` module would fail the first run under `-W error`."""
    import logging

    logging.getLogger("lshjoin").warning("lshjoin: %s", message)


compile_log = CompileLog()


class Context:
    """One run's threads, memory budget, phase times, progress bars and messages.

    A `library` run prints nothing and sends warnings through `warnings`; a `quiet` one prints only
    warnings; a `full` one prints notices too, and progress bars on a terminal; a `silent` one says nothing.
    """

    def __init__(
        self,
        threads: int | None = None,
        verbosity: Verbosity = "library",
        memory: int | None = None,
        scratch: Path | None = None,
        reword: Callable[[str], str] = str,
    ) -> None:
        self._reword = reword  # This rewrites a warning's flags as the caller would spell them.
        self.memory = memory  # This is the budget of the whole process, in bytes.
        self.held = 0  # So many bytes of it are taken for as long as the job runs, as by the records' labels.
        self.scratch = scratch  # Temporary files go here, or to the usual place if it is None.
        self.warnings: list[str] = []
        self.stopping = threading.Event()  # Another thread sets this to end the run at its next step.
        # The run writes these files, and so must not find them among its inputs.
        self.outputs: list[str] = []
        self.threads = threads_that_fit(threads or available_cores())
        self.verbosity = verbosity
        self._started = time.perf_counter()
        self._compile_before = compile_log.seconds
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._phases: list[str] = []
        self._mark = self._working_time()

    def notice(self, message: str) -> None:
        """Print a message on standard error, if the verbosity is `full`."""
        if self.verbosity == "full":
            say(message)

    def warn(self, message: str) -> None:
        """Add a warning to `warnings`, and show it as the verbosity demands. A run gives each only once."""
        if (message := self._reword(message)) in self.warnings:
            return
        self.warnings.append(message)
        if self.verbosity == "library":
            warnings.warn(message, stacklevel=2)
        elif self.verbosity != "silent":
            say(f"warning: {message}")

    @property
    def capacity(self) -> float:
        """The bytes that the budget has room for, beside the process's fixed overhead and what is `held`."""
        return math.inf if self.memory is None else self.memory - OVERHEAD - self.held

    def has_capacity(self, size: float) -> bool:
        """Whether the budget has room for `size` more bytes."""
        return size <= self.capacity

    def check_memory(self, size: float, what: str) -> None:
        """Raise a TooLargeError that names `what`, unless the budget has room for `size` bytes."""
        if not self.has_capacity(size):
            needed = spell_size(OVERHEAD + self.held + size)
            raise TooLargeError(f"holding {what} takes at least {needed}; raise --memory")

    def keep_within(self, memory: int | None) -> None:
        """Set the memory budget, and lower `threads` until it has room for each one's read buffers."""
        self.memory, self.held = memory, 0
        self.limit_threads(0, READER_BYTES)

    def limit_threads(self, held: float, per_thread: float) -> None:
        """Use no more threads than the budget has room for, beside the `held` bytes."""
        if self.memory is not None:
            fitting = int((self.capacity - held) // max(per_thread, 1))
            self.threads = min(self.threads, max(fitting, 1))

    def spare_threads(self, per_thread: float) -> int:
        """The threads for a step that runs beside others: as many as a quarter of the unused budget has room for."""
        if self.memory is None or self.threads == 1:
            return self.threads
        return max(1, min(self.threads, int((self.memory - peak_memory()) / 4 // per_thread)))

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time in this `with` block to the phase `name`, less that of nested phases and of compiling."""
        self._charge()
        self._phases.append(self._unless_stopped(name))
        try:
            yield
        finally:
            self._charge()
            self._phases.pop()

    def timed(self, name: str, items: Iterable[Item]) -> Iterator[Item]:
        """Yield `items`, charging the time to produce them, but not to consume them, to `name`."""
        iterator = iter(items)
        while True:
            with self.phase(name):
                try:
                    item = next(iterator)
                except StopIteration:
                    return
            yield item

    def seconds(self) -> dict[str, float]:
        """Seconds by phase, with `compile` (compiling or loading kernels) and `total`."""
        compiling = compile_log.seconds - self._compile_before
        return {**self._seconds, "compile": compiling, "total": time.perf_counter() - self._started}

    @contextlib.contextmanager
    def progress(
        self, label: str, total: float | None, unit: str = ""
    ) -> Iterator[Callable[[float], object]]:
        """Show a progress bar once the block has taken half a second. Yields the function that advances it."""
        if self.verbosity != "full" or sys.stderr is None or not sys.stderr.isatty():
            yield lambda amount: None
            return
        from tqdm import tqdm

        bar_format = None if unit else "{l_bar}{bar}| {elapsed}<{remaining}"
        with tqdm(
            desc=label, total=total, unit=unit, unit_scale=True, bar_format=bar_format, delay=0.5, leave=False
        ) as bar:
            yield bar.update

    def stream(self, work: Callable[[Item], Iterable[Result]], tasks: Iterable[Item]) -> Iterator[Result]:
        """Yield all that `work` yields for each work item, in order, computed on this run's threads."""
        return stream_in_order(work, tasks, self.threads)

    def ahead(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, which another thread draws a little ahead of their use, if the run has one."""
        return self.stream(iter, [items])

    def map(self, work: Callable[[Item], Result], tasks: Iterable[Item]) -> Iterator[Result]:
        """Yield the result of `work` for each work item, in order. Items are drawn lazily, on the calling thread."""
        items = map(self._unless_stopped, tasks)
        first = list(itertools.islice(items, min(self.threads, 2)))
        if len(first) < min(self.threads, 2):  # Starting a thread would take longer than a small file does.
            yield from map(work, first)
        else:
            # Popping lets each of the first items be freed once it is done.
            rest = (first.pop(0) for _ in range(len(first)))
            yield from self.stream(lambda item: (work(item),), itertools.chain(rest, items))

    def map_parts(
        self, work: Callable[[Item], Result], parts: Iterable[Item], size: Callable[[Item], int]
    ) -> Iterator[Result]:
        """Like `map`, but a part of huge `size` runs on the calling thread, one at a time, to spare memory.

        If `limit_threads` lowers the threads meanwhile, the later parts get only those.
        """
        for (is_huge, _), alike in itertools.groupby(
            parts, lambda part: (size(part) > HUGE_PART_BYTES, self.threads)
        ):
            apply = map if is_huge else self.map
            yield from apply(work, alike)

    def each(self, work: Callable[[Item], object], tasks: Sequence[Item], label: str = "preparing") -> None:
        """Run `work` on every work item, under a progress bar, and discard the results."""
        with self.progress(label, len(tasks)) as advance:
            threads = self.threads if len(tasks) > 1 else 1
            for _ in stream_in_order(lambda item: (work(item),), tasks, threads):
                advance(1)

    def _unless_stopped(self, item: Item) -> Item:
        if self.stopping.is_set():
            raise ResourceError("the run was stopped")
        return item

    def _working_time(self) -> float:
        return time.perf_counter() - compile_log.seconds

    def _charge(self) -> None:
        now = self._working_time()
        if self._phases:
            self._seconds[self._phases[-1]] += max(now - self._mark, 0.0)
        self._mark = now
