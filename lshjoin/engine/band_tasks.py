"""LSH in near-linear work: each shard files its records under their band keys, and each task takes a range.

An entry carries the bits that its pairs are filtered by, so no task needs any other part of the sketches.
"""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.execution import array_files
from lshjoin.execution.durable import DurableExecutor
from lshjoin.methods.base import CandidateBatch
from lshjoin.methods.hashing.buckets import (
    Buckets,
    band_keys,
    band_masks,
    buckets_of,
    compare_all,
    sort_by_digit,
)
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, FilterLimits, SketchFilter, make_filter
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.packed import PackedSketches
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStats
from lshjoin.stores.pair_runs import PairParts, left_ranges, pairs_of_runs, save_runs
from lshjoin.stores.shards.shard import Shard, ShardedDataset

_BYTES_PER_ENTRY = 160  # An entry takes this much while a task sorts and compares it.
_BANDS_PER_PASS = 8
_MIN_TASKS = 16
_USUAL_ENTRIES, _USUAL_PARTS = 1 << 17, 16  # Fewer entries at a time than fit cost no time, and spare memory.
# It gives the sketches of a shard's non-empty records, and the numbers of those.
ShardSketcher = Callable[[Shard, Context], tuple[PackedSketches, Array]]
Comparer = Callable[[Buckets, int, SketchFilter, int], Iterator[CandidateBatch]]


class _Entries(NamedTuple):
    """The band entries that all shards have filed."""

    files: list[tuple[int, Location]]  # each with its side
    two_sided: bool
    parts: int  # the ranges of keys in each band
    head_words: int
    capacity: int  # the entries that one task can hold


class _Span(NamedTuple):
    """Consecutive entries in one shard's file."""

    side: int
    path: Location
    start: int
    stop: int


def head_words(method: Lsh) -> int:
    """The words of a sketch that each entry carries. Without a test, that is a second hash of its band."""
    return min(method.hashes // 64, HEAD_WORDS) if method.alpha else 1


def search_bands(
    shards: ShardedDataset,
    stats: InputStats,
    method: Lsh,
    limits: FilterLimits,
    sketcher: ShardSketcher,
    executor: DurableExecutor,
    compare: Comparer = compare_all,
) -> tuple[PairParts, int]:
    """Find the pairs that share a band and pass `limits`. Another `compare` may yield only some of them.

    It also returns how many times pairs met in a bucket.
    """
    filings = [(shard, method, sketcher) for shard in shards.shards]
    filed = zip(shards.shards, executor.each("join", "hashing", _file_entries, filings), strict=True)
    sources = [(shard.side, task.folder / "entries") for shard, task in filed]
    capacity = executor.capacity // _BYTES_PER_ENTRY
    part_size = min(capacity, max(_USUAL_ENTRIES, shards.records // _USUAL_PARTS))
    parts = array_files.count_parts(1.1 * shards.records, part_size)
    entries = _Entries(sources, shards.right_start is not None, parts, head_words(method), capacity)
    cells = list(itertools.product(range(method.banding.bands), range(parts)))
    step = max(min(len(cells) // _MIN_TASKS, 4 * capacity // max(shards.records, 1)), 1)
    tasks = [
        (cells[start : start + step], entries, limits, compare, left_ranges(stats))
        for start in range(0, len(cells), step)
    ]
    done = executor.each("join", "comparing", _compare_cells, tasks)
    meetings = sum(task.result["candidates"] for task in done)
    return pairs_of_runs([task.folder for task in done], stats), meetings


def _file_entries(
    folder: Path, context: Context, shard: Shard, method: Lsh, sketcher: ShardSketcher
) -> dict[str, Any]:
    """Write a table for each band, ordered by the keys' low bits. A row is `key << 32 | record` and the head words."""
    sketches, numbers = sketcher(shard, context)
    bands, width = band_masks(sketches, method.banding.members(method.seed)), head_words(method)
    heads = np.ascontiguousarray(sketches.bits[:, :width])

    def tables(first: int) -> Iterator[tuple[Array, Array]]:
        chosen = range(first, min(first + _BANDS_PER_PASS, method.banding.bands))
        seconds = itertools.repeat(None) if method.alpha else band_keys(bands, chosen, seed=1)
        for keys, second in zip(band_keys(bands, chosen, seed=0), seconds, strict=False):
            entries, ends = sort_by_digit(keys, array_files.CUT_BITS)
            rows, table = entries.astype(np.uint32), np.empty((len(entries), 1 + width), np.uint64)
            table[:, 0] = entries - rows + numbers.take(rows)
            table[:, 1:] = heads.take(rows, axis=0) if second is None else second.take(rows)[:, None]
            yield table, ends

    passes = range(0, method.banding.bands, _BANDS_PER_PASS)
    for band, (table, ends) in enumerate(context.stream(tables, passes)):
        array_files.append(folder / "entries", table)
        cuts = band * len(numbers) + np.concatenate(([0], ends), dtype=np.int64)
        array_files.append(folder / f"entries{array_files.CUTS}", cuts)
    return {}


def _compare_cells(
    folder: Path,
    context: Context,
    cells: list[tuple[int, int]],
    entries: _Entries,
    limits: FilterLimits,
    compare: Comparer,
    bounds: Array,
) -> Report:
    """Compare the entries of each cell, which is one band's range of keys."""
    compared, width = 0, 1 + entries.head_words

    def load(spans: list[_Span]) -> Array:
        rows = [
            array_files.read(span.path, np.uint64, span.start * width, span.stop * width) for span in spans
        ]
        return np.concatenate([np.empty(0, np.uint64), *rows]).reshape(-1, width)

    def candidates() -> Iterator[Pairs]:
        nonlocal compared
        for band, part in cells:
            spans = [
                _Span(side, path, *array_files.part_span(path, part, entries.parts, band))
                for side, path in entries.files
            ]
            for left, right in _meetings(spans, entries.two_sided, entries.capacity):
                table = load([*left, *(right or ())])
                right_start = -1 if right is None else sum(span.stop - span.start for span in left)
                records = table[:, 0].astype(np.uint32)
                sketch_filter = make_filter(np.ascontiguousarray(table[:, 1:]), limits)
                keys = table[:, 0] - records + np.arange(len(table), dtype=np.uint64)
                del table
                keys.sort()
                for found in compare(*buckets_of(keys, np.empty_like(keys)), sketch_filter, right_start):
                    compared += found.steps
                    yield Pairs(records[found.pairs.left], records[found.pairs.right])

    save_runs(folder, candidates(), bounds)
    return {"candidates": compared}


def _meetings(
    spans: list[_Span], two_sided: bool, capacity: int
) -> list[tuple[list[_Span], list[_Span] | None]]:
    """The spans that are compared together: as a rule all at once, with None on the right in a self-join.

    A bucket too large for memory is split into groups of spans, and each pair of groups meets once.
    """
    size = capacity if sum(span.stop - span.start for span in spans) <= capacity else capacity // 2
    sides: list[list[list[_Span]]] = [[], []]
    filled = 0
    for span in spans:
        groups = sides[span.side]
        if not groups or filled + span.stop - span.start > size:
            groups.append([])
            filled = 0
        groups[-1].append(span)
        filled += span.stop - span.start
    if two_sided:
        return list(itertools.product(sides[0], sides[1]))
    return [*((group, None) for group in sides[0]), *itertools.combinations(sides[0], 2)]
