"""Running work items on threads, with results in a fixed order and bounded memory."""

import atexit
import contextlib
import functools
import itertools
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt

from lshjoin.errors import ResourceError
from lshjoin.runtime.cgroups import cpu_quotas

Item = TypeVar("Item")
Result = TypeVar("Result")

_ITEMS_AHEAD_PER_THREAD = 3
_RESULTS_AHEAD_PER_ITEM = 8


def available_cores() -> int:
    """The cores that this process may use: its affinity, capped by any cgroup quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min([cores, *_quota_cores()]))


@functools.cache
def _quota_cores() -> list[int]:
    """The cores that each cgroup allows. Reading them takes as long as a small job does."""
    return list(map(math.ceil, cpu_quotas()))


def stream_in_order(
    work: Callable[[Item], Iterable[Result]], tasks: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Yield all that `work` yields for each work item in `tasks`, in order, whatever the number of threads.

    A thread that runs ahead of the consumer waits, so memory is bounded. When the consumer stops, each thread
    stops at its next yield.
    """
    if threads == 1:
        for item in tasks:
            yield from work(item)
        return

    pool = _Pool(work, threads)
    try:
        for drawn in _ending_in_failure(tasks):
            if isinstance(drawn, _End):  # An earlier item's failure comes first, as it does on one thread.
                pool.add_failure(drawn)
            else:
                pool.submit(drawn)
            del drawn  # It may be large, and should go as soon as it is done.
            if len(pool.unread) >= threads * _ITEMS_AHEAD_PER_THREAD:
                yield from pool.read_oldest()
        while pool.unread:
            yield from pool.read_oldest()
    finally:
        pool.stop()


def _ending_in_failure(items: Iterable[Item]) -> Iterator["Item | _End"]:
    """Yield the items. If drawing one fails, yield that error last, and do not raise it."""
    try:
        yield from items
    except Exception as error:
        yield _End(error)


@contextlib.contextmanager
def fed_in_order(
    work: Callable[[Item], Result], consume: Callable[[Result], object], threads: int
) -> Iterator[Callable[[Item], None]]:
    """Yield a function that takes items. `work` runs on threads, and the feeding thread consumes its results in order.

    It holds two more items than there are threads, at most. All results are consumed before the `with` block ends.
    """
    pool = _Pool[Item, Result](lambda item: (work(item),), threads)
    held: list[Item] = []  # The latest item waits here, so that a single one needs no thread.

    def drain(most_unread: int) -> None:
        while len(pool.unread) > most_unread:
            for result in pool.read_oldest():
                consume(result)

    def feed(item: Item) -> None:
        if threads == 1:
            consume(work(item))
            return
        if held:
            pool.submit(held.pop())
        held.append(item)
        drain(threads)

    try:
        yield feed
        last = [work(held.pop())] if held else []
        drain(0)
        for result in last:
            consume(result)
    finally:
        pool.stop()


class _End(NamedTuple):
    """The mark that follows a work item's last result."""

    error: BaseException | None = None


class _Pool(Generic[Item, Result]):
    """Threads that take work items. Each item has a bounded queue for its results.

    Python waits for ordinary threads before it exits, and would wait for ever for one whose results nobody
    reads. So these are daemons, and `_stop_pools` ends them once the program's own threads are done.
    """

    def __init__(self, work: Callable[[Item], Iterable[Result]], threads: int) -> None:
        self.unread: deque[queue.Queue[Result | _End]] = deque()
        self._work, self._most_threads, self._threads = work, threads, 0
        self._waiting: queue.SimpleQueue[tuple[Item, queue.Queue[Result | _End]] | None] = queue.SimpleQueue()
        self._process, self._is_stopped = os.getpid(), False

    def submit(self, item: Item) -> None:
        self._check_alive()
        results: queue.Queue[Result | _End] = queue.Queue(_RESULTS_AHEAD_PER_ITEM)
        self.unread.append(results)
        self._waiting.put((item, results))
        if self._threads < self._most_threads:
            self._threads += 1
            thread = threading.Thread(target=self._serve, name="lshjoin", daemon=True)
            _pools[thread] = self
            try:
                thread.start()
            except RuntimeError as error:
                del _pools[thread]
                raise ResourceError("the system refuses another thread; give fewer --threads") from error

    def add_failure(self, end: _End) -> None:
        """Add an item that has failed already."""
        self.unread.append(queue.Queue())
        self.unread[-1].put(end)

    def read_oldest(self) -> Iterator[Result]:
        """Yield the results of the oldest item that is unread, and raise its error if it has failed."""
        while True:
            self._check_alive()
            result = self.unread[0].get()
            self._check_alive()
            if isinstance(result, _End):
                break
            yield result
        self.unread.popleft()
        if result.error is not None:
            raise result.error

    def stop(self) -> None:
        """Have each thread end at its item's next result, without waiting for that."""
        if self._is_stopped or self._process != os.getpid():
            return
        self._is_stopped = True
        for results in list(self.unread):
            # Make room for the last result and the end mark of a thread that waits, and wake any reader.
            with contextlib.suppress(queue.Empty):
                while True:
                    results.get_nowait()
            results.put(_End())
        for _ in range(self._most_threads):
            self._waiting.put(None)

    def _check_alive(self) -> None:
        if self._is_stopped or self._process != os.getpid():
            raise ResourceError(
                "this join's threads ended with a fork or with the program; start the join again"
            )

    def _serve(self) -> None:
        while (waiting := self._waiting.get()) and not self._is_stopped:
            self._produce(*waiting)
            del waiting  # A work item may be large, and the wait for the next one long.
        del _pools[threading.current_thread()]

    def _produce(self, item: Item, results: queue.Queue[Result | _End]) -> None:
        try:
            for result in self._work(item):
                results.put(result)
                if self._is_stopped:
                    return
        except BaseException as error:
            results.put(_End(error))
        else:
            results.put(_End())


_pools: dict[threading.Thread, _Pool[Any, Any]] = {}  # This has the pool of every thread that is running.
os.register_at_fork(after_in_child=_pools.clear)


@atexit.register
def _stop_pools() -> None:
    """End every thread, since one that is still in compiled code may crash as Python is torn down."""
    running = _pools.copy()
    for pool in running.values():
        pool.stop()
    for thread in running:
        if thread.is_alive():
            thread.join()


def split_by_work(work: npt.NDArray[Any], per_task: float = 1 << 21) -> list[tuple[int, int]]:
    """Cut the indices of `work` into (start, stop) ranges that each sum to about `per_task`, or hold one index."""
    totals = np.cumsum(work)
    if len(work) == 0 or totals[-1] <= per_task:
        return [(0, len(work))] if len(work) else []
    count = min(len(work), math.ceil(totals[-1] / per_task))
    cuts = np.searchsorted(totals, np.arange(1, count) * (totals[-1] / count), "right")
    return list(itertools.pairwise(sorted({0, *cuts.tolist(), len(work)})))


class PerThread(threading.local):
    """Scratch space that each thread builds once, and reuses from one work item to the next."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self._build = build
        self._value: Any = None

    @property
    def value(self) -> Any:
        """The calling thread's scratch space, which is built on first use."""
        if self._value is None:
            self._value = self._build()
        return self._value
