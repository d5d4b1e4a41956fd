"""Any method, block against block. Every pair of records meets in exactly one task.

Records are grouped by size where the measure bounds a partner's, so a block meets only its neighbours.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, span_items
from lshjoin.data.collect import collect
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.data.pairs import ScoredPairs, gathered
from lshjoin.engine.best import best_of
from lshjoin.execution import arrays
from lshjoin.execution.durable import Runner, TaskResult
from lshjoin.options.choices import Similarity
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes, release_memory
from lshjoin.stores.pair_runs import load_pairs, save_pairs
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.shards import Shard, ShardedDataset

_CLASSES_PER_DOUBLING = 8
_CELLS_IN_ROOM = 4
# (prepared, run) -> its pairs, and the function that reports on them once they have been drawn
BlockJoin = Callable[[PreparedRecords, Context], tuple[Iterator[ScoredPairs], Callable[[], dict[str, Any]]]]


class Cell(NamedTuple):
    """One shard's records of one size class: a run of its regrouped files."""

    folder: Path
    has_weights: bool
    vector_type: VectorType | None
    start: int
    stop: int
    tokens: int
    smallest: int
    largest: int


Block = tuple[Cell, ...]


def make_blocks(
    collection: ShardedDataset, by_size: bool, fits: Callable[[int, int], bool], runner: Runner
) -> list[list[Block]]:
    """For each side, blocks as large as `fits(records, tokens)` allows."""
    most_bytes = runner.capacity / _CELLS_IN_ROOM
    done = runner.each(
        "prepare",
        "grouping",
        _regroup,
        [(collection, shard, by_size, most_bytes) for shard in collection.shards],
    )
    sides: list[list[Block]] = []
    for side in range(1 + (collection.right_start is not None)):
        cells = [
            (size_class, Cell(folder, shard.weights is not None, shard.vector_type, *facts))
            for shard, (folder, result) in zip(collection.shards, done, strict=True)
            for size_class, *facts in result["cells"]
            if shard.side == side
        ]
        blocks: list[list[Cell]] = []
        records = tokens = 0
        for _, cell in sorted(cells, key=lambda entry: entry[0]):
            records, tokens = records + cell.stop - cell.start, tokens + cell.tokens
            if not blocks or not fits(records, tokens):
                blocks.append([])
                records, tokens = cell.stop - cell.start, cell.tokens
            blocks[-1].append(cell)
        sides.append(list(map(tuple, blocks)))
    return sides


def _regroup(
    folder: Path, context: Context, collection: ShardedDataset, shard: Shard, by_size: bool, most_bytes: float
) -> dict[str, Any]:
    batch = collection.load_distinct(shard)
    sizes = np.diff(batch.offsets)
    classes = (np.log2(np.maximum(sizes, 1)) * _CLASSES_PER_DOUBLING * by_size).astype(np.int64)
    order = np.argsort(classes, kind="stable")
    order = order[sizes[order] > 0]
    sizes, classes, entries = (
        sizes[order],
        classes[order],
        span_items(batch.offsets[order], sizes[order]),
    )
    arrays.append(folder / "numbers", shard.numbers[order])
    arrays.append(folder / "offsets", np.concatenate(([0], np.cumsum(sizes))))
    arrays.append(folder / "keys", batch.keys[entries])
    if batch.blocks is not None:
        arrays.append(folder / "blocks", batch.blocks[order])
    if batch.weights is not None:
        arrays.append(folder / "weights", batch.weights[entries])
    # A block is made of whole cells, so none may be large, even if all of its tokens are distinct.
    shares = np.cumsum(join_bytes(1, sizes, sizes * (shard.vector_type is None), weighted=True)) // most_bytes
    edges = [*np.flatnonzero(np.diff(classes, prepend=-1) + np.diff(shares, prepend=0)).tolist(), len(order)]
    summaries = (np.sum, np.min, np.max)
    return {
        "cells": [
            [int(classes[start]), start, stop, *(int(summary(sizes[start:stop])) for summary in summaries)]
            for start, stop in itertools.pairwise(edges)
        ]
    }  # type: ignore[operator]


def meetings(
    sides: list[list[Block]], least_size_ratio: float, ordered: bool = False
) -> list[tuple[Block, Block | None]]:
    """The blocks that may hold a pair, by left block; None on the right stands for a block with itself."""
    spans = [
        [(min(cell.smallest for cell in block), max(cell.largest for cell in block)) for block in blocks]
        for blocks in sides
    ]
    found: list[tuple[Block, Block | None]] = []
    for (place, one), (other_place, other) in itertools.product(enumerate(spans[0]), enumerate(spans[-1])):
        can_pair = min(one[1], other[1]) >= least_size_ratio * max(one[0], other[0]) * (1 - 1e-9)
        if can_pair and (len(sides) == 2 or ordered or place <= other_place):
            found.append(
                (
                    sides[0][place],
                    None if len(sides) == 1 and place == other_place else sides[-1][other_place],
                )
            )
    return found


def load_blocks(
    blocks: Sequence[Block], similarity: Similarity, context: Context
) -> tuple[PreparedRecords, Array]:
    """The blocks as the sides of a join, and their records' own numbers."""
    numbers = np.concatenate(
        [
            arrays.read(cell.folder / "numbers", np.uint32, cell.start, cell.stop)
            for block in blocks
            for cell in block
        ]
    )
    return prepare(collect([map(_load_cell, block) for block in blocks]), similarity, context), numbers


def _load_cell(cell: Cell) -> Batch:
    offsets = arrays.read(cell.folder / "offsets", np.int64, cell.start, cell.stop + 1)
    span = int(offsets[0]), int(offsets[-1])
    weights = arrays.read(cell.folder / "weights", np.float64, *span) if cell.has_weights else None
    locations = SourceLocations(
        "the input", "record", arrays.read(cell.folder / "numbers", np.uint32, cell.start, cell.stop)
    )
    has_blocks = (cell.folder / "blocks").exists()
    blocks = arrays.read(cell.folder / "blocks", np.uint64, cell.start, cell.stop) if has_blocks else None
    keys = arrays.read(cell.folder / "keys", np.uint64, *span)
    return Batch(offsets - offsets[0], keys, weights, locations, blocks=blocks, vector_type=cell.vector_type)


def join_blocks(
    folder: Path,
    context: Context,
    left: Block,
    right: Block | None,
    similarity: Similarity,
    join: BlockJoin,
    ordered: bool,
) -> dict[str, Any]:
    """Unless the pairs are `ordered`, each has its earlier record on the left."""
    release_memory()
    prepared, numbers = load_blocks([left] if right is None else [left, right], similarity, context)
    batches, report = join(prepared, context)

    def renumbered(pairs: ScoredPairs) -> ScoredPairs:
        one, other = numbers[pairs.left], numbers[pairs.right]
        return (
            ScoredPairs(one, other, pairs.scores)
            if ordered
            else ScoredPairs(np.minimum(one, other), np.maximum(one, other), pairs.scores)
        )

    save_pairs(folder, map(renumbered, batches))
    return report()


def merge_best(folder: Path, context: Context, found: Sequence[TaskResult], top_k: int) -> dict[str, Any]:
    """One left block's best partners, from its best in each right block."""
    save_pairs(folder, best_of(gathered(load_pairs(done.folder for done in found)), top_k))
    return {}
