"""LSH in near-linear work: each shard files its records under their band keys, and each task takes a range.

An entry carries the bits that its pairs are screened by, so no task needs any other part of the sketches.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.execution import arrays
from lshjoin.execution.durable import Runner, TaskResult
from lshjoin.methods.hashing.buckets import band_keys, band_masks, buckets_of, compare_all, sort_by_digit
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, FilterLimits, make_filter
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.sketches.packed import PackedSketches
from lshjoin.stores.pair_runs import left_ranges, save_runs
from lshjoin.stores.shards import Shard, ShardedDataset

_BYTES_PER_ENTRY = 160  # while a task sorts and compares it
_BANDS_PER_PASS = 8
_MIN_TASKS = 16
# (shard, run) -> the sketches of its non-empty records, and their numbers
Sketcher = Callable[[Shard, Context], tuple[PackedSketches, Array]]


def head_words(method: Lsh) -> int:
    """Without a test, an entry's one word is a second hash of its band, which must agree in full."""
    return min(method.hashes // 64, HEAD_WORDS) if method.alpha else 1


def search_bands(
    collection: ShardedDataset, method: Lsh, limits: FilterLimits, sketcher: Sketcher, runner: Runner
) -> list[TaskResult]:
    """The tasks whose runs hold the pairs that share a band and pass `limits`, some of them many times."""
    filed = runner.each(
        "join", "hashing", _file_entries, [(shard, method, sketcher) for shard in collection.shards]
    )
    sources = [
        (shard.side, done.folder / "entries") for shard, done in zip(collection.shards, filed, strict=True)
    ]
    capacity, bands = runner.capacity // _BYTES_PER_ENTRY, method.banding.bands
    parts = arrays.count_parts(1.1 * collection.records, capacity)
    cells = list(itertools.product(range(bands), range(parts)))
    step = max(min(len(cells) // _MIN_TASKS, 4 * capacity // max(collection.records, 1)), 1)
    shared = (
        sources,
        collection.right_start is not None,
        parts,
        head_words(method),
        limits,
        capacity,
        left_ranges(collection),
    )
    return runner.each(
        "join",
        "comparing",
        _compare_cells,
        [(cells[start : start + step], *shared) for start in range(0, len(cells), step)],
    )


def _file_entries(
    folder: Path, context: Context, shard: Shard, method: Lsh, sketcher: Sketcher
) -> dict[str, Any]:
    """For each band, a table of `key << 32 | record` and its head, filed under the key's low bits."""
    sketches, numbers = sketcher(shard, context)
    bands, width = band_masks(sketches, method.banding.members(method.seed)), head_words(method)
    heads = np.ascontiguousarray(sketches.bits[:, :width])

    def tables(first: int) -> Iterator[tuple[Array, Array]]:
        own = range(first, min(first + _BANDS_PER_PASS, method.banding.bands))
        seconds = itertools.repeat(None) if method.alpha else band_keys(bands, own, seed=1)
        for keys, second in zip(band_keys(bands, own, seed=0), seconds, strict=False):
            entries, ends = sort_by_digit(keys, arrays.CUT_BITS)
            rows, table = entries.astype(np.uint32), np.empty((len(entries), 1 + width), np.uint64)
            table[:, 0] = entries - rows + numbers.take(rows)
            table[:, 1:] = heads.take(rows, axis=0) if second is None else second.take(rows)[:, None]
            yield table, ends

    for band, (table, ends) in enumerate(
        context.stream(tables, range(0, method.banding.bands, _BANDS_PER_PASS))
    ):
        arrays.append(folder / "entries", table)
        arrays.append(
            arrays.cuts_of(folder / "entries"),
            band * len(numbers) + np.concatenate(([0], ends), dtype=np.int64),
        )
    return {}


def _compare_cells(
    folder: Path,
    context: Context,
    cells: list[tuple[int, int]],
    sources: list[tuple[int, Path]],
    two_sided: bool,
    parts: int,
    width: int,
    limits: FilterLimits,
    capacity: int,
    bounds: Array,
) -> dict[str, Any]:
    compared = 0

    def load(spans: Sequence[tuple[int, Path, int, int]]) -> Array:
        rows = [
            arrays.read(path, np.uint64, start * (1 + width), stop * (1 + width))
            for _, path, start, stop in spans
        ]
        return np.concatenate([np.empty(0, np.uint64), *rows]).reshape(-1, 1 + width)

    def proposals() -> Iterator[Pairs]:
        nonlocal compared
        for band, part in cells:
            spans = [(side, path, *arrays.part_span(path, part, parts, band)) for side, path in sources]
            for left, right in _meetings(spans, two_sided, capacity):
                table = load([*left, *(right or ())])
                right_start = -1 if right is None else sum(stop - start for *_, start, stop in left)
                records, sketch_filter = (
                    table[:, 0].astype(np.uint32),
                    make_filter(np.ascontiguousarray(table[:, 1:]), limits),
                )
                entries = table[:, 0] - records + np.arange(len(table), dtype=np.uint64)
                del table
                entries.sort()
                for found in compare_all(
                    *buckets_of(entries, np.empty_like(entries)), sketch_filter, right_start
                ):
                    compared += found.steps
                    yield Pairs(records[found.pairs.left], records[found.pairs.right])

    save_runs(folder, proposals(), bounds)
    return {"candidates": compared}


def _meetings(
    spans: list[tuple[int, Path, int, int]], two_sided: bool, capacity: int
) -> list[tuple[Any, Any]]:
    """All spans at once as a rule. A part that a hot bucket has swollen goes group against group."""
    size = capacity if sum(stop - start for *_, start, stop in spans) <= capacity else capacity // 2
    sides: list[list[list[Any]]] = [[], []]
    filled = 0
    for span in spans:
        groups = sides[span[0]]
        if not groups or filled + span[3] - span[2] > size:
            groups.append([])
            filled = 0
        groups[-1].append(span)
        filled += span[3] - span[2]
    if two_sided:
        return list(itertools.product(*sides))
    return [*((group, None) for group in sides[0]), *itertools.combinations(sides[0], 2)]
