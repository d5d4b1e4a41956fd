"""Verifying candidates on the records in the shards, a range of left records at a time."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs, renumber
from lshjoin.engine.given_pairs import RecordVerifier, in_tasks
from lshjoin.execution.durable import TaskResult
from lshjoin.options.choices import Similarity
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.pair_runs import distinct_in_range, left_ranges, save_pairs
from lshjoin.stores.prepared import prepare
from lshjoin.stores.sharded import Spilled
from lshjoin.stores.shards import ShardedDataset

_TOKENS_PER_RECORD = 10  # what a record costs beside its tokens
_MAX_PARTS = 1 << 16


def verify_runs(
    spilled: Spilled, collection: ShardedDataset, runs: Sequence[TaskResult], similarity: Similarity
) -> list[TaskResult]:
    folders, runner = [done.folder for done in runs], spilled.runner
    most_tokens = float(runner.capacity)
    while (
        spilled.bytes_for(most_tokens / _TOKENS_PER_RECORD / 8, most_tokens) + 8 * most_tokens
        > runner.capacity
    ):
        most_tokens *= 0.9
    arguments = [
        (collection, folders, number, similarity, most_tokens)
        for number in range(len(left_ranges(collection)) - 1)
    ]
    return runner.each("join", "verifying", _verify_range, arguments)


def _verify_range(
    folder: Path,
    context: Context,
    collection: ShardedDataset,
    runs: list[Path],
    number: int,
    similarity: Similarity,
    most_tokens: float,
) -> dict[str, Any]:
    verified = 0

    def passing() -> Iterator[ScoredPairs]:
        nonlocal verified
        for pairs in distinct_in_range(runs, number, left_ranges(collection)):
            verified += len(pairs.left)
            records, places = renumber(pairs)
            sizes = collection.sizes(records) + _TOKENS_PER_RECORD
            for rows, own in _fitting_parts(places, sizes, most_tokens):
                numbers = records[rows]
                prepared = prepare(collection.fetch(numbers), similarity, context)
                for left, right, scores in context.map(
                    RecordVerifier(prepared, prepared.measure), in_tasks([own])
                ):
                    yield ScoredPairs(numbers[left], numbers[right], scores)

    save_pairs(folder, passing())
    return {"verified": verified}


def _fitting_parts(pairs: Pairs, sizes: Array, most: float) -> Iterator[tuple[Array, Pairs]]:
    """Divide pairs of records with these `sizes` until the records of each part add up to `most` at most.

    Yields each part's records, and its pairs as positions among those. The side with more to fetch is the one
    that is divided, so a record that is in many pairs is fetched few times.
    """
    if sizes.sum() <= most or len(sizes) <= 2:
        yield np.arange(len(sizes)), pairs
        return
    by_side = np.zeros((2, len(sizes)), np.int64)
    for side, records in zip(by_side, pairs, strict=True):
        side[records] = 1
    # A side of one record cannot be divided, however large it is.
    larger = int(np.argmax((by_side @ sizes) * (by_side.sum(axis=1) > 1)))
    own = by_side[larger] * sizes
    parts = min(math.ceil(1.1 * sizes.sum() / most), _MAX_PARTS)
    part_of = ((np.cumsum(own) - own) * parts // own.sum()).clip(max=parts - 1)
    part_of[np.flatnonzero(own)[-1] :] = parts - 1  # so that the first record and the last always part
    labels = part_of.astype(np.uint16).take(pairs[larger])
    for chosen in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        if len(chosen):
            records, places = renumber(Pairs(pairs.left.take(chosen), pairs.right.take(chosen)))
            for rows, part in _fitting_parts(places, sizes[records], most):
                yield records[rows], part
