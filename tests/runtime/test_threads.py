import itertools
import random
import time

import numpy as np
import pytest

from lshjoin.runtime.threads import fed_in_order, split_by_work, stream_in_order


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


@pytest.mark.parametrize("threads", [1, 3])
def test_an_items_failure_comes_before_that_of_drawing_a_later_one(threads):
    with pytest.raises(ZeroDivisionError):
        list(stream_in_order(lambda task: [1 / task], map(int, "10x"), threads))
    results = []
    with pytest.raises(ValueError):
        results.extend(stream_in_order(lambda task: [task], map(int, "12x"), threads))
    assert results == [1, 2]


@pytest.mark.parametrize("threads", [1, 3])
def test_fed_items_are_consumed_in_order_and_few_are_held(threads):
    results = []
    with fed_in_order(
        lambda item: time.sleep(random.random() / 1000) or -item, results.append, threads
    ) as feed:
        for item in range(50):
            feed(item)
            assert item - len(results) <= threads
    assert results == [-item for item in range(50)]
    with (
        pytest.raises(ZeroDivisionError),
        fed_in_order(lambda item: 1 / item, results.append, threads) as feed,
    ):
        feed(0), feed(1)
