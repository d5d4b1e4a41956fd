"""Sharded records in partitions that fit in memory. Every pair of records that may be similar lies in just one.

Records are grouped by size where the measure bounds a partner's, so a group meets only its neighbours.
"""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.collect import collect
from lshjoin.execution.durable import DurableExecutor
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import join_bytes, release_memory
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.shards.shard import Shard, ShardedDataset
from lshjoin.stores.shards.shard_file import ShardWriter

_CLASSES_PER_DOUBLING = 8
_CELLS_PER_CAPACITY = 4


class Cell(NamedTuple):
    """The records of one size class from one shard: a run of rows in a copy of that shard that is sorted by size."""

    shard: Shard
    start: int
    stop: int
    tokens: int
    smallest: int
    largest: int


Cells = tuple[Cell, ...]  # one side of a partition


def group_cells(
    sharded: ShardedDataset, by_size: bool, fits: Callable[[int, int], bool], executor: DurableExecutor
) -> list[list[Cells]]:
    """For each side, groups of cells that are as large as `fits(records, tokens)` allows."""
    most_bytes = executor.capacity / _CELLS_PER_CAPACITY
    arguments = [(shard, by_size, most_bytes) for shard in sharded.shards]
    done = executor.each("prepare", "grouping", _regroup, arguments)
    sides: list[list[Cells]] = []
    for side in range(1 + (sharded.right_start is not None)):
        cells = []
        for shard, (folder, result) in zip(sharded.shards, done, strict=True):
            for summary in result["shards"] if shard.side == side else ():
                regrouped = Shard.of(folder, summary, side, shard.first)
                cells += [(size_class, Cell(regrouped, **facts)) for size_class, facts in result["cells"]]
        groups: list[list[Cell]] = []
        records = tokens = 0
        for _, cell in sorted(cells, key=lambda entry: entry[0]):
            records, tokens = records + cell.stop - cell.start, tokens + cell.tokens
            if not groups or not fits(records, tokens):
                groups.append([])
                records, tokens = cell.stop - cell.start, cell.tokens
            groups[-1].append(cell)
        sides.append(list(map(tuple, groups)))
    return sides


def _regroup(folder: Path, context: Context, shard: Shard, by_size: bool, most_bytes: float) -> Report:
    """Write the shard's distinct, non-empty records in order of their size classes, and cut them into cells."""
    batch = shard.load_distinct()
    sizes = batch.sizes
    classes = (np.log2(np.maximum(sizes, 1)) * _CLASSES_PER_DOUBLING * by_size).astype(np.int64)
    order = np.argsort(classes, kind="stable")
    order = order[sizes[order] > 0]
    sizes, classes = sizes[order], classes[order]
    writer = ShardWriter(folder, math.inf)
    if len(order):
        writer.add(batch.take(order), 0, numbers=shard.numbers[order])
    del batch
    # A partition is made of whole cells, so none may be large, even if all of its tokens are distinct.
    shares = np.cumsum(join_bytes(1, sizes, sizes * (shard.vector_type is None), weighted=True)) // most_bytes
    edges = [*np.flatnonzero(np.diff(classes, prepend=-1) + np.diff(shares, prepend=0)).tolist(), len(order)]
    cells = []
    for start, stop in itertools.pairwise(edges):
        in_cell = sizes[start:stop]
        facts = {"tokens": int(in_cell.sum()), "smallest": int(in_cell.min()), "largest": int(in_cell.max())}
        cells.append([int(classes[start]), {"start": start, "stop": stop, **facts}])
    return {"cells": cells, "shards": writer.finish()}


class CellPartition(NamedTuple):
    """One group of cells to be joined with itself, or two to be joined with each other."""

    sides: tuple[Cells, ...]
    measure: Measure

    def load(self, context: Context) -> PreparedRecords:
        """The records, with their numbers in the whole input."""
        release_memory(context.memory)
        cells = itertools.chain(*self.sides)
        numbers = np.concatenate([cell.shard.extras["numbers"].read(cell.start, cell.stop) for cell in cells])
        batches = [(cell.shard.between(cell.start, cell.stop) for cell in side) for side in self.sides]
        return prepare(collect(batches), self.measure, context, numbers)


def pair_up(
    sides: list[list[Cells]], measure: Measure, min_size_ratio: float, both_ways: bool
) -> list[CellPartition]:
    """The partitions that may hold a pair, in order of their left group.

    With `both_ways`, two groups of a self-join meet twice, so that each is on the left once.
    """
    spans = [
        [(min(cell.smallest for cell in cells), max(cell.largest for cell in cells)) for cells in side]
        for side in sides
    ]
    partitions, is_self_join = [], len(sides) == 1
    for (left, one), (right, other) in itertools.product(enumerate(spans[0]), enumerate(spans[-1])):
        if min(one[1], other[1]) < min_size_ratio * max(one[0], other[0]) * (1 - 1e-9):
            continue
        if is_self_join and left == right:
            partitions.append(CellPartition((sides[0][left],), measure))
        elif not is_self_join or both_ways or left < right:
            partitions.append(CellPartition((sides[0][left], sides[-1][right]), measure))
    return partitions
