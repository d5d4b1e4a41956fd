"""Sharded records in partitions that fit in memory. Every pair of records that may be similar lies in just one.

Records are grouped by size where the measure bounds a partner's, so a group meets only its neighbours.
"""

import itertools
import math
from collections.abc import Callable, Sequence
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
_CELLS_PER_CAPACITY = 8


class Cell(NamedTuple):
    """The records of one size class from one shard: a run of rows in a copy of that shard that is sorted by size."""

    shard: Shard
    start: int
    stop: int
    tokens: int
    smallest: int
    largest: int


Cells = tuple[Cell, ...]  # one side of a partition
Needs = Callable[[float, float], float]  # This gives the bytes for so many records and tokens.


def list_cells(
    sharded: ShardedDataset, by_size: bool, executor: DurableExecutor, bytes_per_record: float = 0
) -> list[Cells]:
    """Each side's cells, which are small even with `bytes_per_record` more for each record.

    Unless they go `by_size`, the records keep their order.
    """
    most_bytes = executor.capacity / _CELLS_PER_CAPACITY
    arguments = [(shard, by_size, most_bytes, bytes_per_record) for shard in sharded.shards]
    done = executor.each("prepare", "grouping", _regroup, arguments)
    sides: list[Cells] = []
    for side in range(1 + (sharded.right_start is not None)):
        cells = []
        for shard, (folder, result) in zip(sharded.shards, done, strict=True):
            for summary in result["shards"] if shard.side == side else ():
                regrouped = Shard.of(folder, summary, side, shard.first)
                cells += [(size_class, Cell(regrouped, **facts)) for size_class, facts in result["cells"]]
        sides.append(tuple(cell for _, cell in sorted(cells, key=lambda entry: entry[0])))
    return sides


def group_cells(cells: Cells, needs: Needs, room: float) -> list[Cells]:
    """Cut the cells into consecutive groups that are as large as the `room` allows."""
    groups: list[list[Cell]] = []
    records = tokens = 0
    for cell in cells:
        records, tokens = records + cell.stop - cell.start, tokens + cell.tokens
        if not groups or needs(records, tokens) > room:
            groups.append([])
            records, tokens = cell.stop - cell.start, cell.tokens
        groups[-1].append(cell)
    return list(map(tuple, groups))


def group_sides(sides: Sequence[Cells], needs: Sequence[Needs], capacity: float) -> list[list[Cells]]:
    """Group the cells of two sides so that any left group fits beside any right one, in as few pairs as can be.

    A small side thus stays whole, and leaves the rest of the `capacity` to the other.
    """

    def grouped(left_room: float) -> list[list[Cells]]:
        return list(map(group_cells, sides, needs, (left_room, capacity - left_room)))

    # Each side has room for a cell at least. Of equally good shares, the most even one comes first.
    shares = sorted(range(2, 2 * _CELLS_PER_CAPACITY - 1), key=lambda share: abs(share - _CELLS_PER_CAPACITY))
    choices = (grouped(capacity * share / (2 * _CELLS_PER_CAPACITY)) for share in shares)
    return min(choices, key=lambda groups: len(groups[0]) * len(groups[1]))


def _regroup(
    folder: Path, context: Context, shard: Shard, by_size: bool, most_bytes: float, bytes_per_record: float
) -> Report:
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
    costs = join_bytes(1, sizes, sizes * (shard.vector_type is None), weighted=True) + bytes_per_record
    shares = np.cumsum(costs) // most_bytes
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
        return prepare(
            collect(batches, keeps_weights=self.measure.reads_weights), self.measure, context, numbers
        )

    def halves(self, keeps_order: bool) -> list["CellPartition"]:
        """Smaller partitions that have the same pairs between them, or none if its cells cannot be divided.

        If it `keeps_order`, only a left side is divided, so that each left record's pairs stay together.
        """
        side = 0 if keeps_order else int(np.argmax([len(cells) for cells in self.sides]))
        cells = self.sides[side]
        if len(cells) < 2:
            return []
        early, late = cells[: len(cells) // 2], cells[len(cells) // 2 :]
        if len(self.sides) == 2:
            sides = [(*self.sides[:side], half, *self.sides[side + 1 :]) for half in (early, late)]
        else:
            sides = [(early,), (late,), (early, late), *([(late, early)] if self.measure.directed else [])]
        return [CellPartition(part, self.measure) for part in sides]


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
