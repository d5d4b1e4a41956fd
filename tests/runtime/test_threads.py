import itertools
import random
import time

import numpy as np
import pytest

from lshjoin.runtime.threads import split_by_work, stream_in_order


def test_results_come_in_task_order():
    def work(task):
        time.sleep(random.random() / 1000)
        return ((task, step) for step in range(task % 23))

    assert list(stream_in_order(work, range(100), 4)) == list(stream_in_order(work, range(100), 1))


def test_endless_tasks_wait_for_the_consumer_and_stop_with_it():
    made = itertools.count()
    stream = stream_in_order(lambda task: (next(made) for _ in itertools.count()), itertools.count(), 3)
    assert len(list(itertools.islice(stream, 50))) == 50
    stream.close()
    time.sleep(0.1)
    assert next(made) < 150


def test_a_failure_reaches_the_consumer():
    with pytest.raises(ZeroDivisionError):
        list(stream_in_order(lambda task: [1 / task], [2, 1, 0, 3], 2))


def test_ranges_cover_everything_once():
    work = np.array([0, 50, 1, 1, 1, 1, 7, 0])
    assert [item for span in split_by_work(work, 3) for item in range(*span)] == list(range(8))
    assert split_by_work(work[:0]) == []
