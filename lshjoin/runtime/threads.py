"""Running tasks on threads, with results in a fixed order and bounded memory."""

import contextlib
import itertools
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

from lshjoin.runtime.cgroups import cpu_quotas

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASKS_AHEAD_PER_THREAD = 3
_RESULTS_AHEAD_PER_TASK = 8
_END = object()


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

    stopped = threading.Event()
    running: deque[tuple[Future[None], queue.Queue[Any]]] = deque()

    def produce(task: Task, results: queue.Queue[Any]) -> None:
        try:
            for result in work(task):
                results.put(result)
                if stopped.is_set():
                    return
        finally:
            results.put(_END)

    def finish_oldest() -> Iterator[Result]:
        future, results = running[0]
        while (result := results.get()) is not _END:
            yield result
        running.popleft()
        future.result()

    pool = ThreadPoolExecutor(threads, thread_name_prefix="lshjoin")
    try:
        for task in tasks:
            results: queue.Queue[Any] = queue.Queue(_RESULTS_AHEAD_PER_TASK)
            running.append((pool.submit(produce, task, results), results))
            if len(running) >= threads * _TASKS_AHEAD_PER_THREAD:
                yield from finish_oldest()
        while running:
            yield from finish_oldest()
    finally:
        stopped.set()
        for _, results in running:
            # Make room for the last result and the end mark of a producer that waits.
            with contextlib.suppress(queue.Empty):
                while True:
                    results.get_nowait()
        pool.shutdown(wait=False, cancel_futures=True)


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
