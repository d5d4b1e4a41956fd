"""Facts that span all shards: repeated ids, identical records and tf-idf.

Each is found by a shuffle: a task for each shard writes rows sorted by a key, and then a task for each range of keys
reads that range from all of those files.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, TokenBatch
from lshjoin.data.column_types import converted
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.fields import column_keys, token_columns
from lshjoin.data.keys import id_keys
from lshjoin.data.labels import check_distinct
from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys, pairs_of
from lshjoin.data.sorting import sort_pairs
from lshjoin.data.tfidf import TokenCounts
from lshjoin.execution import array_files
from lshjoin.execution.durable import DurableExecutor
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location
from lshjoin.stores.shards.shard import Shard, ShardedDataset
from lshjoin.stores.shards.shard_file import ID, stored_arrays, write_arrays

_ROW = np.dtype([("key", np.uint64), ("second", np.uint64), ("record", np.uint32)])
_COUNT = np.dtype([("key", np.uint64), ("count", np.uint32)])
_BYTES_PER_ROW = 100  # while it is sorted
_ROWS_PER_READ = 1 << 18
_SHARDS_PER_PART = 32  # parts that merely fit would be too few to share among workers


def check_ids(sharded: ShardedDataset, executor: DurableExecutor) -> None:
    """Refuse an id that occurs in two shards of one side."""
    named = [shard for shard in sharded.shards if ID in shard.labels().column_names]
    for side, labels in enumerate(sharded.labels()):
        shards = [shard for shard in named if shard.side == side]
        if labels.ids is not None and len(shards) > 1:
            kind = labels.ids.type  # equal ids get equal keys only once they are of one type
            typed_shards = [(shard, kind) for shard in shards]
            written = executor.each("prepare", f"filing ids {side}", _file_ids, typed_shards)
            filed = [done.folder / "rows" for done in written]
            parts = array_files.count_parts(_BYTES_PER_ROW * sharded.records, executor.capacity)
            arguments = [(sharded, kind, filed, part, parts) for part in range(parts)]
            executor.each("prepare", f"checking ids {side}", _check_ids, arguments)


def _file_ids(folder: Path, context: Context, shard: Shard, kind: pa.DataType) -> Report:
    """Write a row for each record that has an id, keyed by a hash of that id."""
    ids, rows = converted(shard.ids(), kind), np.zeros(shard.records, _ROW)
    rows["key"], rows["record"] = id_keys(ids), shard.numbers
    array_files.write_by_key(folder / "rows", rows[ids.is_valid().to_numpy(zero_copy_only=False)])
    return {}


def _check_ids(
    folder: Path,
    context: Context,
    sharded: ShardedDataset,
    kind: pa.DataType,
    filed: list[Location],
    part: int,
    parts: int,
) -> Report:
    for pair in zip(*_repeats(filed, part, parts), strict=True):  # equal keys; the ids themselves decide
        holders = list(sharded.by_shard(np.array(pair)))
        ids = [converted(shard.labels()[ID].take(rows).combine_chunks(), kind) for shard, rows in holders]
        where = [shard.locations().part(row, row + 1) for shard, rows in holders for row in rows.tolist()]
        check_distinct(pa.concat_arrays(ids), where)
    return {}


def _repeats(filed: Sequence[Location], part: int, parts: int) -> Pairs:
    """The (original, repeat) pairs of records that agree on both keys. The original is the earliest such record."""
    rows = np.concatenate(array_files.read_part(filed, _ROW, part, parts))
    rows = rows[np.argsort(rows["key"], kind="stable")]
    is_first = np.ones(len(rows), np.bool_)
    is_first[1:] = (rows["key"][1:] != rows["key"][:-1]) | (rows["second"][1:] != rows["second"][:-1])
    firsts = rows["record"][is_first][np.cumsum(is_first) - 1]
    return Pairs(firsts[~is_first], rows["record"][~is_first])


def find_copies(sharded: ShardedDataset, executor: DurableExecutor) -> ShardedDataset:
    """Find the records that repeat an earlier one, and return the shards, which then know these copies.

    Records of one side count as identical when 128 bits of hash of their content agree.
    """
    shards = sharded.shards
    written = executor.each("prepare", "filing records", _file_records, [(shard,) for shard in shards])
    filed = [done.folder / "rows" for done in written]
    least = len(filed) // _SHARDS_PER_PART + 1
    parts = array_files.count_parts(_BYTES_PER_ROW * sharded.records, executor.capacity, least)
    arguments = [(filed, part, parts) for part in range(parts if filed else 0)]
    found = [done.folder for done in executor.each("prepare", "finding copies", _find_copies, arguments)]
    [(folder, _)] = executor.each("prepare", "listing copies", _list_copies, [(found,)])
    copies = folder / "copies"
    return replace(sharded, shards=tuple(replace(shard, copies=copies) for shard in shards))


def copy_pairs(sharded: ShardedDataset) -> Iterator[Pairs]:
    """Yield the (copy, original) pairs that `find_copies` has found, in the order of the copies."""
    if sharded.shards and (path := sharded.shards[0].copies):
        for start in range(0, path.size() // 4, _ROWS_PER_READ):
            files = path, path.parent / "firsts"
            yield Pairs(*(array_files.read(file, np.uint32, start, start + _ROWS_PER_READ) for file in files))


def duplicate_groups(sharded: ShardedDataset) -> DuplicateGroups:
    """The groups of identical records that `find_copies` has found, in memory."""
    nothing = np.empty(0, np.uint32)
    copies, firsts = map(np.concatenate, zip(Pairs(nothing, nothing), *copy_pairs(sharded), strict=True))
    return DuplicateGroups.of_copies(firsts, copies)


def _file_records(folder: Path, context: Context, shard: Shard) -> Report:
    """File each record under the hashes of its content, if it can stand for its copies.

    One that lacks a field cannot, since it does not give its own copy the best score.
    """
    rows = np.empty(shard.records, _ROW)
    rows["key"] = shard.extras["sums"].read() + np.uint64(shard.side)
    rows["record"], rows["second"] = shard.numbers, shard.extras["second_sums"].read()
    offsets = (stored.read() for name, stored in shard.content.items() if name.endswith("offsets"))
    array_files.write_by_key(folder / "rows", rows[np.all([np.diff(ends) > 0 for ends in offsets], axis=0)])
    return {}


def _find_copies(folder: Path, context: Context, filed: list[Location], part: int, parts: int) -> Report:
    array_files.append(folder / "pairs", pair_keys(_repeats(filed, part, parts)))
    return {}


def _list_copies(folder: Path, context: Context, found: list[Location]) -> Report:
    """Merge the pairs in the `found` folders into an ascending file of copies, and a file of their originals."""
    batches = (pairs_of(array_files.read(source / "pairs", np.uint64)) for source in found)
    swapped = (ScoredPairs.unscored(right, left) for left, right in batches)
    (folder / "copies").touch()
    for copies, firsts, _ in sort_pairs(swapped, context):
        array_files.append(folder / "copies", copies)
        array_files.append(folder / "firsts", firsts)
    return {}


def weigh_by_tfidf(sharded: ShardedDataset, measure: Measure, executor: DurableExecutor) -> ShardedDataset:
    """Give the shards new weights, which are their own times their tokens' idf."""
    shards = sharded.shards
    measured_shards = [(shard, measure) for shard in shards]
    counted = executor.each("prepare", "counting tokens", _count_tokens, measured_shards)
    filed = [done.folder / "counts" for done in counted]
    rows = sum(done.result["distinct"] for done in counted)
    parts = array_files.count_parts(_BYTES_PER_ROW * rows, executor.capacity)
    ranges = [(filed, part, parts) for part in range(parts if shards else 0)]
    summed = [done.folder for done in executor.each("prepare", "summing counts", _sum_counts, ranges)]
    arguments = [
        (shard, number, filed[number], summed, sharded.records, measure)
        for number, shard in enumerate(shards)
    ]
    weighed = executor.each("prepare", "weighing", _weigh, arguments)
    weights = (stored_arrays(folder / "weights", result["layout"]) for folder, result in weighed)
    shards = tuple(
        replace(shard, content={**shard.content, **new}) for shard, new in zip(shards, weights, strict=True)
    )
    return replace(sharded, shards=shards)


def _tfidf_columns(batch: Batch, measure: Measure) -> dict[int, TokenBatch]:
    """Those columns of the batch that tf-idf applies to, by their numbers."""
    columns = token_columns(batch)
    return {number: columns[number] for number in columns if measure.columns[number].weights == "tfidf"}


def _count_tokens(folder: Path, context: Context, shard: Shard, measure: Measure) -> Report:
    columns = _tfidf_columns(shard.load(), measure)
    every = [column_keys(column.keys, number) for number, column in columns.items()]
    tokens = every[0] if len(every) == 1 else np.concatenate([np.empty(0, np.uint64), *every])
    keys, counts = np.unique(tokens, return_counts=True)
    del tokens
    rows = np.empty(len(keys), _COUNT)
    rows["key"], rows["count"] = keys, counts
    array_files.write_by_key(folder / "counts", rows)
    return {"distinct": len(rows)}


def _sum_counts(folder: Path, context: Context, filed: list[Location], part: int, parts: int) -> Report:
    """For each shard's rows in one range of keys, in their order, write the key's count summed over all shards."""
    pieces = array_files.read_part(filed, _COUNT, part, parts)
    rows = np.concatenate(pieces)
    places = np.unique(rows["key"], return_inverse=True)[1]
    array_files.append(folder / "totals", np.bincount(places, rows["count"]).astype(np.uint32)[places])
    array_files.append(folder / "bounds", np.cumsum([0, *map(len, pieces)]))
    return {}


def _weigh(
    folder: Path,
    context: Context,
    shard: Shard,
    number: int,
    counts: Location,
    summed: list[Location],
    records: int,
    measure: Measure,
) -> Report:
    """Write the tf-idf weights of the shard with this `number`, from its `counts` and their `summed` totals."""
    totals = []
    for source in summed:
        start, stop = array_files.read(source / "bounds", np.int64, number, number + 2).tolist()
        totals.append(array_files.read(source / "totals", np.uint32, start, stop))
    keys = np.ascontiguousarray(array_files.read(counts, _COUNT)["key"])
    summed_counts = np.concatenate(totals)

    def counts_of(column: int, wanted: Array) -> Array:
        return np.asarray(summed_counts[np.searchsorted(keys, column_keys(wanted, column))])

    weights = {}
    for column, tokens in _tfidf_columns(shard.load(), measure).items():
        name = f"{column}/weights" if shard.kind == "fields" else "weights"
        token_counts = TokenCounts(records, functools.partial(counts_of, column))
        weights[name] = np.asarray(token_counts.weigh(tokens).weights)
    return {"layout": write_arrays(folder / "weights", weights)}
