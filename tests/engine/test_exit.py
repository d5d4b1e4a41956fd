import itertools
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from lshjoin.data import sorting
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine.exit import record_pairs
from lshjoin.execution.executor import PairStream
from lshjoin.measures.registry import MEASURES
from lshjoin.runtime.context import Context


def rows(batches):
    return [row for batch in batches for row in zip(*(column.tolist() for column in batch), strict=True)]


@pytest.mark.parametrize("directed", [False, True])
def test_expansion_matches_its_twin_across_batches(monkeypatch, directed):
    monkeypatch.setattr("lshjoin.engine.exit.BATCH_PAIRS", 7)
    members = [[4], [0, 5, 6, 9], [1, 2, 8], [3, 7]]
    groups = DuplicateGroups(np.cumsum([0, *map(len, members)]), np.concatenate(members).astype(np.uint32))
    given = [(1, 4, 0.5), (0, 1, 0.7), (10, 3, 0.6), (11, 10, 0.9)]
    stands_for = {record: [record] for record in (10, 11)} | {group[0]: group for group in members}
    identical = [(group[0], group[0], 1.0) for group in members]
    pairs = ScoredPairs(
        *(
            np.array(column, dtype)
            for column, dtype in zip(zip(*given, strict=True), (np.uint32, np.uint32, float), strict=True)
        )
    )
    expected = {
        (*((a, b) if directed else sorted((a, b))), score)
        for left, right, score in given + identical
        for a, b in itertools.product(stands_for[left], stands_for[right])
        if a != b
    }
    found = record_pairs(
        PairStream([pairs], dict, groups), MEASURES["jaccard"](Fraction(1, 2)), True, directed
    )
    assert sorted(rows(found)) == sorted(expected)


@pytest.mark.parametrize("pairs_in_memory", [3000, 10**6])
def test_sorting_in_memory_and_through_a_file(pairs_in_memory, monkeypatch):
    monkeypatch.setattr(sorting, "_MAX_IN_MEMORY", pairs_in_memory)
    rng = np.random.default_rng(0)
    batches = [
        ScoredPairs(
            rng.integers(0, 50, size, np.uint32), rng.integers(0, 2**32, size, np.uint32), rng.random(size)
        )
        for size in rng.integers(0, 900, 40)
    ]
    assert rows(sorting.sort_pairs(batches, Context(1))) == sorted(rows(batches))


@pytest.mark.parametrize("line", ["join a.jsonl", "join a.jsonl --work-dir work", "query a.index a.jsonl"])
def test_long_labels_make_small_batches(cli, monkeypatch, line):
    """In one batch, they would pass the 2 GiB that Arrow's strings hold."""
    monkeypatch.setattr("lshjoin.io.output.columns._BYTES_PER_BATCH", 100_000)
    Path("a.jsonl").write_text(f'{{"text": "{"word " * 1000}"}}\n' * 30)
    cli("index a.jsonl -t 1 --show text -o a.index")
    cli(f"{line} -t 1 --show text -o pairs.parquet")
    file = pq.ParquetFile("pairs.parquet")
    assert file.metadata.num_rows == (900 if "query" in line else 435)
    assert max(file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)) <= 11
