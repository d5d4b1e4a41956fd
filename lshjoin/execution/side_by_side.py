"""Running small tasks at the same time in this process, each on a thread.

That uses the cores better than one task with many threads does, whose own thread must read and decompress for them all.
"""

import threading
from collections.abc import Iterator, Sequence

from lshjoin.execution.task import Task
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import OVERHEAD
from lshjoin.runtime.threads import stream_in_order

_BYTES_PER_TASK = 256 << 20


def run_side_by_side(tasks: Sequence[Task], context: Context) -> Iterator[Task]:
    """Run the tasks, each with its share of the threads and of the budget, and yield those that succeed.

    After a failure, the rest are left. The caller runs them one at a time, which mends a lack of memory, and otherwise
    meets the first error of the input.
    """
    count = min(context.spare_threads(_BYTES_PER_TASK), len(tasks))
    if count < 2:
        return
    stopping, running = threading.Event(), threading.Semaphore(count)

    def run(task: Task) -> Iterator[Task]:
        share = task._replace(memory=OVERHEAD + (task.memory - OVERHEAD) // count)
        with running:
            if stopping.is_set():
                return
            try:
                share.execute(context.threads // count, stopping)
            except Exception:
                stopping.set()
                return
        yield task

    try:
        yield from stream_in_order(run, tasks, count)
    finally:
        stopping.set()
        for _ in range(count):  # The work directory may be removed only once no task writes to it.
            running.acquire()
        running.release(count)
