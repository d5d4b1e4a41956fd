"""Small tasks that run at the same time."""

import itertools
import threading
import time

import pytest

from lshjoin.errors import InputError
from lshjoin.execution.durable import DurableExecutor
from lshjoin.io.stamps import Stamps
from lshjoin.runtime.context import Context
from lshjoin.storage.location import locate

MEMORY = 64 << 30


def run(folder, task, count, threads=4, memory=MEMORY):
    executor = DurableExecutor(locate(folder), memory, None, Stamps(), Context(threads, memory=memory))
    done = executor.each("read", "trying", task, [(number,) for number in range(count)], are_small=True)
    return [result for _, result in done]


def test_they_share_the_threads_and_the_budget(tmp_path):
    both = threading.Barrier(2, timeout=60)

    def task(folder, context, number):
        both.wait()
        return {"number": number, "threads": context.threads, "fits": context.has_capacity(MEMORY / 2)}

    assert [list(result.values())[:3] for result in run(tmp_path, task, 2)] == [[0, 2, False], [1, 2, False]]


def test_a_small_budget_runs_them_one_at_a_time(tmp_path):
    def task(folder, context, number):
        return {"thread": threading.get_ident()}

    assert {result["thread"] for result in run(tmp_path, task, 3, memory=1 << 30)} == {threading.get_ident()}


def test_one_that_outgrows_its_share_runs_again_alone(tmp_path):
    def task(folder, context, number):
        context.check_memory(MEMORY / 2 * (number == 3), "a large record")
        return {"number": number}

    assert [result["number"] for result in run(tmp_path, task, 9)] == list(range(9))


def test_the_error_is_that_of_the_earliest_task(tmp_path):
    def task(folder, context, number):
        time.sleep(0.1 * (number == 0))
        raise InputError(f"task {number}")

    with pytest.raises(InputError, match="task 0"):
        run(tmp_path, task, 4)


def test_an_interruption_ends_the_others_and_leaves_no_draft(tmp_path):
    both = threading.Barrier(2, timeout=60)

    def task(folder, context, number):
        both.wait()
        if number == 0:
            raise KeyboardInterrupt
        for _ in context.map(time.sleep, itertools.repeat(0.01)):
            (folder / "file").touch()

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, task, 2)
    assert list(tmp_path.iterdir()) == []
