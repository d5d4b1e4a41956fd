"""Weights, ranks, order and the collapsing of copies, against the same done with dicts."""

import math
from collections import Counter

import numpy as np
import pytest

from lshjoin.data.batch import stable_order
from lshjoin.runtime.mixing import mix_array
from tests.joining import make_join
from tests.naive import random_rows, tfidf


def key_of(token):
    return int(mix_array(np.array([token + 1], np.uint64))[0])


@pytest.mark.parametrize(("vocabulary", "longest"), [(40, 12), (100_000, 700)])
def test_a_dataset_holds_each_distinct_record_once_sorted_by_rank(vocabulary, longest):
    rows = random_rows(3, 90, vocabulary, longest, weighted=True, signed=True)
    prepared = make_join(rows, 1, "cosine", weights="tfidf", threads=2).prepared
    dataset, groups = prepared.dataset, prepared.groups
    frequency = Counter(key_of(token) for row in rows for token in row)
    by_rank = [frequency[key] for key in dataset.keys.tolist()]
    assert by_rank == sorted(by_rank)
    assert dataset.singleton_tokens == by_rank.count(1)
    assert (np.diff(dataset.sizes) >= 0).all()
    assert sorted(groups.members.tolist()) == [number for number, row in enumerate(rows) if row]
    assert dataset.records <= len({frozenset(row.items()) for row in rows if row})

    weighted = tfidf(rows)
    for record in range(dataset.records):
        entries = slice(dataset.ends[record] - dataset.sizes[record], dataset.ends[record])
        ranks = dataset.tokens[entries]
        assert (
            np.diff(
                dataset.tokens[dataset.starts[record] : dataset.ends[record]].astype(int),
                prepend=dataset.singleton_tokens - 1,
            )
            > 0
        ).all()
        assert dataset.starts[record] - entries.start == (ranks < dataset.singleton_tokens).sum()
        members = groups.members[groups.offsets[record] : groups.offsets[record + 1]].tolist()
        assert members == sorted(members)
        for member in members:
            length = math.hypot(*weighted[member].values())
            expected = {key_of(token): weight / length for token, weight in weighted[member].items()}
            assert dict(
                zip(dataset.keys[ranks].tolist(), dataset.weights[entries].tolist(), strict=True)
            ) == pytest.approx(expected)


def test_a_token_on_one_side_only_is_a_singleton_and_copies_stay_on_their_sides():
    dataset = make_join([[1, 2], [1, 3], [4]], 1, right=[[4], [4], [2, 5]]).prepared.dataset
    assert sorted(dataset.keys[dataset.singleton_tokens :].tolist()) == sorted([key_of(2), key_of(4)])
    assert (dataset.records, dataset.right_start) == (5, 3)


@pytest.mark.parametrize("dtype", [np.uint32, np.int64, np.uint64])
@pytest.mark.parametrize("size", [0, 1, 5000])
def test_stable_order_is_numpys(dtype, size):
    rng = np.random.default_rng(size)
    for distinct in (1, 7, 4000):
        keys = rng.choice(rng.integers(0, np.iinfo(dtype).max, distinct, dtype), size)
        assert stable_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
