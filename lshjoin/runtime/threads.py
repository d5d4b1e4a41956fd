"""Running tasks on threads, with results in a fixed order and bounded memory."""

import atexit
import contextlib
import itertools
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt

from lshjoin.errors import ResourceError
from lshjoin.runtime.cgroups import cpu_quotas

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_AHEAD_PER_THREAD = 3
_RESULTS_AHEAD_PER_TASK = 8


def available_cores() -> int:
    """The cores that this process may use: its affinity, capped by any cgroup quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min([cores, *map(math.ceil, cpu_quotas())]))


def stream_in_order(
    work: Callable[[Task], Iterable[Result]], tasks: Iterable[Task], threads: int
) -> Iterator[Result]:
    """Yield all that `work` yields for each task, in task order, whatever the number of threads.

    A task that runs ahead of the consumer waits, so memory is bounded. When the consumer stops, each
    thread stops at its task's next yield.
    """
    if threads == 1:
        for task in tasks:
            yield from work(task)
        return

    pool = _Pool(work, threads)
    try:
        for task in tasks:
            pool.submit(task)
            if len(pool.unread) >= threads * _TASKS_AHEAD_PER_THREAD:
                yield from pool.read_oldest()
        while pool.unread:
            yield from pool.read_oldest()
    finally:
        pool.stop()


class _End(NamedTuple):
    """The mark that follows a task's last result."""

    error: BaseException | None = None


class _Pool:
    """Threads that work on tasks, each of which has a bounded queue for its results.

    Python waits for ordinary threads before it exits, and would wait for ever for one whose results nobody
    reads. So these are daemons, and `_stop_pools` ends them once the program's own threads are done.
    """

    def __init__(self, work: Callable[[Any], Iterable[Any]], threads: int) -> None:
        self.unread: deque[queue.Queue[Any]] = deque()
        self._work, self._most_threads, self._threads = work, threads, 0
        self._waiting: queue.SimpleQueue[tuple[Any, queue.Queue[Any]] | None] = queue.SimpleQueue()
        self._process, self._is_stopped = os.getpid(), False

    def submit(self, task: object) -> None:
        self._check_alive()
        self.unread.append(results := queue.Queue[Any](_RESULTS_AHEAD_PER_TASK))
        self._waiting.put((task, results))
        if self._threads < self._most_threads:
            self._threads += 1
            thread = threading.Thread(target=self._serve, name="lshjoin", daemon=True)
            _pools[thread] = self
            try:
                thread.start()
            except RuntimeError as error:
                del _pools[thread]
                raise ResourceError("the system refuses another thread; give fewer --threads") from error

    def read_oldest(self) -> Iterator[Any]:
        """Yield the results of the oldest task that is unread, and raise its error if it has failed."""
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
        """Have each thread end at its task's next result, without waiting for that."""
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
        while (item := self._waiting.get()) and not self._is_stopped:
            self._produce(*item)
            del item  # A task may be large, and the wait for the next one long.
        del _pools[threading.current_thread()]

    def _produce(self, task: object, results: "queue.Queue[Any]") -> None:
        try:
            for result in self._work(task):
                results.put(result)
                if self._is_stopped:
                    return
        except BaseException as error:
            results.put(_End(error))
        else:
            results.put(_End())


_pools: dict[threading.Thread, _Pool] = {}  # This has the pool of every thread that is running.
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
    """Cut items into (start, stop) ranges of about `per_task` of their `work` each, or of one item."""
    totals = np.cumsum(work)
    if len(work) == 0 or totals[-1] <= per_task:
        return [(0, len(work))] if len(work) else []
    tasks = min(len(work), math.ceil(totals[-1] / per_task))
    cuts = np.searchsorted(totals, np.arange(1, tasks) * (totals[-1] / tasks), "right")
    return list(itertools.pairwise(sorted({0, *cuts.tolist(), len(work)})))


class PerThread(threading.local):
    """Scratch space that each thread builds once, as `value`, and reuses from task to task."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self._build = build
        self._value: Any = None

    @property
    def value(self) -> Any:
        if self._value is None:
            self._value = self._build()
        return self._value
