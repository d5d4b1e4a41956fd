"""`--one-to-one` keeps the best pairs of a join greedily, under any measure."""

import json
import random
from pathlib import Path

import numpy as np
import pytest

import lshjoin
from lshjoin.data import sorting
from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine import one_to_one
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import PARAMETERS
from lshjoin.runtime.context import Context
from tests.differential.brute_force import matched
from tests.naive_strings import random_strings

TEXTS = [" ".join(letters) for letters in random_strings(random.Random(0), 60)]


def rows_of(table):
    return {(a, b): value for a, b, value in zip(*table.to_pydict().values(), strict=True)}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(("right", "top_k"), [(None, None), (TEXTS[::-2], None), (TEXTS[::-2], 2)])
def test_the_rows_are_the_greedy_matching_of_the_join(measure, right, top_k):
    is_distance = MEASURES[measure].is_distance
    options = {"measure": measure, "right": right, "top_k": top_k, "kind": "text"}
    options |= {"radius": 2} if is_distance else {"threshold": 0.6}
    options |= {PARAMETERS[measure]: 1.5} if measure in PARAMETERS else {}
    every = rows_of(lshjoin.join(TEXTS, **options))
    kept = rows_of(lshjoin.join(TEXTS, one_to_one=True, **options))
    assert list(kept.items()) == list(matched(every, is_distance, right is None).items())
    assert 5 < len(kept) < len(every)


@pytest.mark.parametrize("in_memory", [2000, 10**6])
def test_pairs_are_ranked_by_score_and_then_by_records(monkeypatch, in_memory):
    monkeypatch.setattr(sorting, "_MAX_IN_MEMORY", in_memory)
    rng = np.random.default_rng(0)
    records = rng.choice([0, 1, 255, 256, 2**16, 2**31 - 2], (2, 9000)).astype(np.uint32)
    pairs = ScoredPairs(*records, rng.choice([-3, -0.5, -0.0, 0.0, 1e-9, 0.5, 1], 9000))
    batches = (pairs.part(slice(start, start + 500)) for start in range(0, 9000, 500))
    ranked = ScoredPairs.concatenate(sorting.best_first(batches, Context(1)))
    assert np.array_equal(ranked, pairs.part(np.lexsort((pairs.right, pairs.left, -pairs.scores))))


def test_evaluate_knows_that_a_file_is_one_to_one(cli):
    Path("a.txt").write_text("\n".join(TEXTS))
    assert "one to one" in cli("join a.txt -m osa -t 0.6 --one-to-one -o pairs.parquet").err
    cli("evaluate pairs.parquet --input a.txt -o report.json")
    report = json.loads(Path("report.json").read_text())
    assert (report["recall"], report["precision"]) == (1, 1) and report["true_pairs"] <= len(TEXTS) // 2


@pytest.mark.parametrize("measure", ["jaccard", "overlap", "containment"])
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("batch", [3, 1000])
def test_groups_of_copies_are_matched_as_their_records_would_be(monkeypatch, measure, sides, batch):
    monkeypatch.setattr(sorting, "BATCH_PAIRS", batch)
    rng = random.Random(batch)
    for _ in range(15):
        kinds = [rng.sample(range(6), rng.randint(1, 4)) for _ in range(8)]
        left, right = (rng.choices(kinds, range(1, 9), k=rng.randint(5, 40)) for _ in range(2))
        options = {
            "measure": measure,
            "threshold": 0.3,
            "right": right if sides == 2 else None,
            "kind": "tokens",
        }
        every = rows_of(lshjoin.join(left, exact=True, **options))
        kept = rows_of(lshjoin.join(left, exact=True, one_to_one=True, **options))
        assert list(kept.items()) == list(matched(every, False, sides == 1).items())


@pytest.mark.parametrize("sides", [1, 2])
def test_the_pairs_of_copies_are_not_sorted(monkeypatch, sides):
    counts = []

    def best_first(batches, context):
        batches = list(batches)
        counts.extend(len(batch.left) for batch in batches)
        return sorting.best_first(batches, context)

    monkeypatch.setattr(one_to_one, "best_first", best_first)
    texts = ["a b c d", "a b c d e"] * 2000
    table = lshjoin.join(texts, 0.7, right=texts if sides == 2 else None, tokens="words", one_to_one=True)
    assert len(table) == 2000 * sides and sum(counts) <= 2 * len(texts)
