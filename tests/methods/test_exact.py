"""Every exact method, against brute force."""

import functools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshjoin.methods.tokens.cosine_index import CosineIndex
from lshjoin.methods.tokens.cosine_scan import CosineScan
from lshjoin.methods.tokens.set_index import SetIndex
from lshjoin.methods.tokens.set_scan import SetScan
from lshjoin.runtime.context import Context
from tests.joining import make_join, rows_of
from tests.naive import SET_SCORES, all_scores, check_pairs, random_rows

SET_INDEXES, COSINE_INDEXES, COSINE_SCANS = SetIndex.variants(), CosineIndex.variants(), CosineScan.variants()
SET_METHODS = [SetScan(), *SET_INDEXES, SetIndex(9, 1.0)]
COSINE_METHODS = [*COSINE_INDEXES, *COSINE_SCANS]

thresholds = st.sampled_from(
    ["0.01", "0.2", "0.3333333333333333333334", "0.5", "0.6", "0.75", "0.8", "0.9", "1"]
)
sets = st.lists(st.frozensets(st.integers(0, 14)), max_size=14)
weights = st.one_of(st.sampled_from([1.0, 2.0, -1.0]), st.floats(1e-3, 1e3), st.floats(-10, -0.1))
vectors = st.lists(st.dictionaries(st.integers(0, 7), weights), max_size=12)


def check_methods(methods, measure, threshold, left, right, weights="raw", scores=None):
    scores = scores or all_scores(measure, left, right, weights)
    for method in methods:
        check_pairs(
            rows_of(make_join(left, threshold, measure, right, weights, recall=1), method), scores, threshold
        )


@settings(max_examples=250)
@given(st.sampled_from(sorted(SET_SCORES)), thresholds, sets, st.none() | sets)
def test_small_sets(measure, threshold, left, right):
    check_methods(SET_METHODS, measure, threshold, left, right)


@settings(max_examples=200)
@given(thresholds, vectors, st.none() | vectors, st.sampled_from(["raw", "binary", "tfidf"]))
def test_small_vectors(threshold, left, right, weights):
    check_methods(COSINE_METHODS, "cosine", threshold, left, right, weights)
    left, right = (
        [{token: abs(weight) for token, weight in row.items()} for row in side] if side else side
        for side in (left, right)
    )
    check_methods(COSINE_METHODS, "weighted-jaccard", threshold, left, right, weights)


@functools.cache
def shaped(shape, weighted):
    records, vocabulary, longest = {
        "blocks": (600, 300, 30),
        "long": (70, 90_000, 1500),
        "dense": (120, 400, 900),
    }[shape]
    return random_rows(5, records, vocabulary, longest, weighted, signed=shape == "blocks")


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("shape", ["blocks", "long", "dense"])
@pytest.mark.parametrize("measure", ["jaccard", "braun-blanquet", "containment", "cosine"])
def test_larger_inputs(measure, shape, sides):
    """More than one block, more tokens than rows, and more hits than a byte counts."""
    rows = shaped(shape, measure == "cosine")
    left, right = (rows, None) if sides == 1 else (rows[::7], rows)
    # Going through the far pairs again for each method would take most of the time. Reporting one still fails.
    scores = {pair: score for pair, score in all_scores(measure, left, right).items() if float(score) > 0.3}
    for threshold in ("0.35", "0.8"):
        assert max(scores.values()) >= 0.8
        check_methods(
            COSINE_METHODS if measure == "cosine" else SET_METHODS,
            measure,
            threshold,
            left,
            right,
            scores=scores,
        )


@pytest.mark.parametrize(
    ("measure", "method"),
    [("jaccard", m) for m in SET_METHODS[:2]] + [("cosine", COSINE_INDEXES[0]), ("cosine", COSINE_SCANS[0])],
)
def test_a_kernel_with_a_full_buffer_resumes_where_it_stopped(measure, method):
    rows = [[*range(20), 100 + number] for number in range(700)]
    found = rows_of(make_join(rows, "0.9", measure, recall=1), method)
    assert len(found) == len(set(found)) == 700 * 699 // 2


@pytest.mark.parametrize(("measure", "method"), [("jaccard", SET_INDEXES[0]), ("cosine", COSINE_INDEXES[0])])
def test_work_items_may_run_in_any_order(measure, method):
    prepared = make_join(random_rows(9, 1500, 500), "0.6", measure).prepared
    search = method.search(prepared.dataset, prepared.measure, Context(1))

    def proposed(items):
        batches = (batch for item in items for batch in search.candidates(item))
        return sorted(pair for batch in batches for pair in zip(*batch.pairs, strict=True))

    assert len(search.work_items) > 2
    assert proposed(search.work_items) == proposed(search.work_items[::-1]) != []


def test_hit_counters_survive_wrapping_around():
    rows = [range(start, start + 300) for start in range(0, 30_000, 20)]
    found = rows_of(make_join(rows, "0.8", recall=1), SetIndex(200, 0), sort=True)
    assert [row[:2] for row in found] == [(number, number + 1) for number in range(len(rows) - 1)]
