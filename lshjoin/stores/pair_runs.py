"""Candidate pairs on their way to being verified or pruned: in parts, each of which is one task's.

Between durable tasks they lie in sorted runs, from which any range of left records can be read.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.model import Labels
from lshjoin.data.pairs import BATCH_PAIRS, Pairs, distinct_keys, gathered, pair_keys, pairs_of, renumber
from lshjoin.data.sorting import merge_runs
from lshjoin.execution import array_files
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.stage_files.pair_file import PairFile
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStats

_RECORDS_PER_RANGE, _MIN_RANGES = 1 << 19, 8
_BYTES_PER_ID = 100  # in the table that turns a pair file's ids into record numbers
_MAX_PARTS = 1 << 16


class PairParts(NamedTuple):
    """Pairs with their earlier record on the left. Each part can be read again and again."""

    parts: Sequence[Iterable[Pairs]]
    may_repeat: bool = False  # whether a pair can be there twice


def pairs_of_file(file: PairFile, stats: InputStats, executor: Executor) -> PairParts:
    """The pairs of a file, as numbers of the records that `stats` describes."""
    if durable := as_durable(executor):
        [(folder, _)] = durable.each("read", "reading pairs", _file_runs, [(file.source, stats)])
        return pairs_of_runs([folder], stats)
    return PairParts([_FilePairs(file, stats, executor.context)], may_repeat=not file.is_stage)


@dataclass(frozen=True)
class _FilePairs:
    file: PairFile
    stats: InputStats
    context: Context

    def __iter__(self) -> Iterator[Pairs]:
        batches = self.file.numbered(self.stats.labels, self.stats.records, self.stats.right_start)
        timed = self.context.timed("read", batches)
        return (Pairs(np.minimum(*pairs), np.maximum(*pairs)) for pairs, _ in timed)


def with_ids_in_memory(stats: InputStats, context: Context) -> InputStats:
    """These stats with their ids as plain arrays, in which a file's ids can be looked up."""
    sides = list(zip(stats.labels, (stats.left_records, stats.records - stats.left_records), strict=True))
    context.check_memory(sum(_BYTES_PER_ID * count for labels, count in sides if labels.ids), "the ids")
    left, right = (
        Labels(labels.ids and labels.ids.take(to_arrow(np.arange(count)))) for labels, count in sides
    )
    return replace(stats, labels=(left, right))


def _file_runs(folder: Path, context: Context, source: Location, stats: InputStats) -> Report:
    """Save the pairs of a pair file as sorted runs. This is one task."""
    pairs = _FilePairs(PairFile(source, context), with_ids_in_memory(stats, context), context)
    save_runs(folder, pairs, left_ranges(stats))
    return {}


def left_ranges(stats: InputStats) -> Array:
    """The bounds of the ranges of left records, each of which is one task's."""
    ranges = max(stats.records // _RECORDS_PER_RANGE, _MIN_RANGES)
    return np.arange(ranges + 1, dtype=np.uint64) * np.uint64(stats.left_records) // np.uint64(ranges)


def save_runs(folder: Path, batches: Iterable[Pairs], bounds: Array) -> None:
    """Write pairs as sorted runs, with a note of where each range of left records lies in each run."""
    written = 0
    for pairs in itertools.chain([pairs_of(np.empty(0, np.uint64))], gathered(batches)):
        keys = distinct_keys(pair_keys(pairs))
        array_files.append(folder / "runs", keys)
        array_files.append(folder / "runs.cuts", written + np.searchsorted(keys, bounds << np.uint64(32)))
        written += len(keys)


def pairs_of_runs(folders: Sequence[Location], stats: InputStats) -> PairParts:
    """The pairs that `save_runs` left in these folders, in order and once each."""
    ranges = len(left_ranges(stats)) - 1
    return PairParts([_Range(folders, number, ranges) for number in range(ranges)])


@dataclass(frozen=True)
class _Range:
    """The distinct pairs of one range of left records, merged from the runs in all `folders`."""

    folders: Sequence[Location]
    number: int
    ranges: int

    def __iter__(self) -> Iterator[Pairs]:
        runs = []
        for folder in self.folders:
            cuts = array_files.read(folder / "runs.cuts", np.int64).reshape(-1, self.ranges + 1)
            spans = cuts[:, self.number : self.number + 2].tolist()
            read = functools.partial(_read_keys, folder / "runs")
            runs += [(read, range(start, stop)) for start, stop in spans if start < stop]
        merged = (np.concatenate([part["key"] for part in parts]) for parts in merge_runs(runs, BATCH_PAIRS))
        return gathered(map(pairs_of, map(distinct_keys, merged)))


def _read_keys(file: Location, span: range) -> Array:
    return array_files.read(file, [("key", np.uint64)], span.start, span.stop)


def fitting_parts(pairs: Pairs, sizes: Array, most: float) -> Iterator[tuple[Array, Pairs]]:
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
    loads = by_side[larger] * sizes
    parts = min(math.ceil(1.1 * sizes.sum() / most), _MAX_PARTS)
    part_of = ((np.cumsum(loads) - loads) * parts // loads.sum()).clip(max=parts - 1)
    part_of[np.flatnonzero(loads)[-1] :] = parts - 1  # This always separates the first record from the last.
    labels = part_of.astype(np.uint16).take(pairs[larger])
    for chosen in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        if len(chosen):
            records, places = renumber(Pairs(pairs.left.take(chosen), pairs.right.take(chosen)))
            for rows, part in fitting_parts(places, sizes[records], most):
                yield records[rows], part
