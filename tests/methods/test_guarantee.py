"""The approximate methods keep their computed guarantee, and report no false pair."""

import json
import math

import numpy as np
import pytest

import lshjoin
from lshjoin.methods.hashing.chosen_path import ChosenPath
from lshjoin.methods.hashing.cpsjoin import CpsJoin, tree_miss
from tests.joining import make_join, rows_of
from tests.naive import all_scores, check_pairs, planted_rows, random_rows, tolerance

PAIRS, SEEDS = 5000, 4  # several seeds, as a guarantee averages over what all pairs of one run share, too


@pytest.mark.parametrize("recall", [0.8, 0.99])
@pytest.mark.parametrize(
    ("measure", "threshold", "common", "unique"),
    [
        ("jaccard", "0.5", 6, 3),
        ("jaccard", "0.8", 8, 1),
        ("dice", "0.6", 3, 2),
        ("weighted-jaccard", "0.5", 4, 2),
        ("cosine", "0.7", 7, 3),
        ("cosine", "0.5", 1, 1),
    ],
)
def test_lsh_finds_pairs_on_the_threshold_as_often_as_guaranteed(measure, threshold, common, unique, recall):
    rows = planted_rows(PAIRS, common, unique)
    jobs = [
        make_join(rows, threshold, measure, method="lsh", recall=recall, seed=seed) for seed in range(SEEDS)
    ]
    share = sum(len(rows_of(job)) for job in jobs) / (PAIRS * SEEDS)
    guaranteed = np.mean([job.plan.guaranteed_recall for job in jobs])
    # Bands and test lose some of the same pairs, so the truth lies between the sum and the bands' own loss.
    bands_alone = np.mean([1 - job.plan.method.miss(job.prepared.measure) for job in jobs])
    margin = tolerance(guaranteed, PAIRS * SEEDS)
    assert guaranteed >= recall
    assert guaranteed - margin <= share <= bands_alone + margin


def test_unequal_weights_on_the_threshold():
    rows = [
        {3 * pair: first, 3 * pair + 1: second}
        for pair in range(PAIRS)
        for first, second in ((4.0, 0.5), (2.5, 2.0))
    ]
    job = make_join(rows, "0.5", "weighted-jaccard", bands=3, rows=2, recall=0.5, test="none")
    assert abs(len(rows_of(job)) / PAIRS - job.plan.guaranteed_recall) < tolerance(0.58, PAIRS)


def test_fixed_bands_warn_of_their_recall_and_reach_it():
    with pytest.warns(UserWarning, match="only 68% of the pairs on the threshold"):
        pairs = lshjoin.join(planted_rows(20_000, 8, 1), "0.8", bands=20, rows=13)
    guaranteed = json.loads(pairs.schema.metadata[b"lshjoin"])["guaranteed_recall"]
    assert abs(len(pairs) / 20_000 - guaranteed) < tolerance(0.68, 20_000)


def test_cpsjoin_check_value():
    assert tree_miss(0.5, 4, 10) == pytest.approx(0.0314, abs=5e-5)


@pytest.mark.parametrize(
    ("measure", "common", "unique", "method"),
    [
        ("jaccard", 20, 10, lambda seed: CpsJoin(256, 1e-4, seed, 1, 2)),
        ("braun-blanquet", 40, 40, lambda seed: ChosenPath(256, 1e-4, seed, 3, 2)),
    ],
)
def test_trees_find_pairs_on_the_threshold_as_often_as_guaranteed(measure, common, unique, method):
    """All pairs of a CPSJoin tree share its first split, so each run is one trial, however many pairs it has."""
    runs, job = 300, make_join(planted_rows(130, common, unique), "0.5", measure, recall=1)
    shares = [len(rows_of(job, method(seed))) / 130 for seed in range(runs)]
    guaranteed = method(0).guaranteed_recall(job.prepared.measure)
    assert 0.3 < guaranteed < 0.9
    # Poisson is the limit
    assert abs(np.mean(shares) - guaranteed) < 4.5 * np.std(shares) / math.sqrt(runs) + 0.006


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("threshold", ["0.1", "0.4", "0.8", "1"])
@pytest.mark.parametrize(
    ("method", "measure"),
    [
        ("lsh", "jaccard"),
        ("lsh", "braun-blanquet"),
        ("lsh", "cosine"),
        ("cpsjoin", "jaccard"),
        ("cpsjoin", "weighted-jaccard"),
        ("chosen-path", "braun-blanquet"),
    ],
)
def test_right_and_nearly_complete_on_random_input(method, measure, threshold, sides):
    rows = random_rows(2, 330 if method == "cpsjoin" else 150, weighted=True, signed=measure == "cosine")
    left, right = (rows, None) if sides == 1 else (rows[::2], rows[1::2])
    scores = all_scores(measure, left, right)
    found = rows_of(make_join(left, threshold, measure, right, method=method, recall=0.9999))
    check_pairs(found, scores, threshold, complete=False)
    true = sum(value >= float(threshold) for value in scores.values())
    assert true > 0
    assert len(found) >= math.ceil(0.995 * true)


@pytest.mark.parametrize("sides", [1, 2])
def test_cpsjoin_settles_a_dense_group_inside_a_large_node(sides):
    rows = [[*range(30), 100 + number] for number in range(400)] + planted_rows(300, 8, 1)[10:]
    left, right = (rows, None) if sides == 1 else (rows[::2], rows[1::2])
    found = rows_of(make_join(left, "0.9", right=right, recall=1), CpsJoin(256, 1e-9, 0, 6, 1))
    assert len(found) > 0.999 * (400 * 399 // 2 if sides == 1 else 200 * 200)
