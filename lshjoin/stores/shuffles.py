"""Facts that span all shards: repeated ids, identical records and tf-idf.

Each shard files some rows by a key; then each task brings one range of keys together from all of them.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.column_types import converted
from lshjoin.data.keys import id_keys
from lshjoin.data.labels import check_distinct
from lshjoin.data.model import SourceLocations
from lshjoin.data.pairs import Pairs
from lshjoin.data.weights import inverse_frequencies
from lshjoin.execution import arrays
from lshjoin.execution.durable import Runner
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.shards import ID, Shard, ShardedDataset

_ROW = np.dtype([("key", np.uint64), ("second", np.uint64), ("record", np.uint32)])
_COUNT = np.dtype([("key", np.uint64), ("count", np.uint32)])
_BYTES_PER_ROW = 100  # while it is sorted
_SHARDS_PER_PART = 32  # parts that merely fit would be too few to share among workers


class Copies(NamedTuple):
    """`pairs.right` repeats `pairs.left`, the first record of its kind; in order of the left, then the right."""

    pairs: Pairs

    def count_pairs(self, directed: bool) -> int:
        sizes = np.unique(self.pairs.left, return_counts=True)[1] + 1
        return int((sizes * (sizes - 1)).sum()) // (1 if directed else 2)


def check_ids(collection: ShardedDataset, runner: Runner) -> None:
    named = [shard for shard in collection.shards if shard.has_labels and ID in shard.labels().column_names]
    for side, labels in enumerate(collection.labels()):
        shards = [shard for shard in named if shard.side == side]
        if labels.ids is not None and len(shards) > 1:
            kind = labels.ids.type  # equal ids get equal keys only once they are of one type
            filed = [
                done.folder / "rows"
                for done in runner.each(
                    "prepare", f"filing ids {side}", _file_ids, [(shard, kind) for shard in shards]
                )
            ]
            parts = arrays.count_parts(_BYTES_PER_ROW * collection.records, runner.capacity)
            runner.each(
                "prepare",
                f"checking ids {side}",
                _check_ids,
                [(collection, kind, filed, part, parts) for part in range(parts)],
            )


def _file_ids(folder: Path, context: Context, shard: Shard, kind: pa.DataType) -> dict[str, Any]:
    ids, rows = converted(shard.labels()[ID].combine_chunks(), kind), np.zeros(shard.records, _ROW)
    rows["key"], rows["record"] = id_keys(ids), shard.numbers
    arrays.write_by_key(folder / "rows", rows[ids.is_valid().to_numpy(zero_copy_only=False)])
    return {}


def _check_ids(
    folder: Path,
    context: Context,
    collection: ShardedDataset,
    kind: pa.DataType,
    filed: list[Path],
    part: int,
    parts: int,
) -> dict[str, Any]:
    for pair in zip(*_repeats(filed, part, parts), strict=True):  # equal keys; the ids themselves decide
        holders = list(collection.by_shard(np.array(pair)))
        ids = [converted(shard.labels()[ID].take(rows).combine_chunks(), kind) for shard, rows in holders]
        check_distinct(
            pa.concat_arrays(ids),
            [
                SourceLocations(shard.name, shard.unit, np.asarray(shard.locations().numbers)[rows])
                for shard, rows in holders
            ],
        )
    return {}


def _repeats(filed: Sequence[Path], part: int, parts: int) -> Pairs:
    """Each record whose two keys an earlier one has, on the right of the first such."""
    rows = np.concatenate(arrays.read_part(filed, _ROW, part, parts))
    rows = rows[np.argsort(rows["key"], kind="stable")]
    is_first = np.ones(len(rows), np.bool_)
    is_first[1:] = (rows["key"][1:] != rows["key"][:-1]) | (rows["second"][1:] != rows["second"][:-1])
    firsts = rows["record"][is_first][np.cumsum(is_first) - 1]
    return Pairs(firsts[~is_first], rows["record"][~is_first])


def find_copies(collection: ShardedDataset, runner: Runner) -> tuple[ShardedDataset, Copies]:
    """Records of one side count as identical when 128 bits of hash of their content agree."""
    filed = [
        done.folder / "rows"
        for done in runner.each(
            "prepare", "filing records", _file_records, [(shard,) for shard in collection.shards]
        )
    ]
    parts = arrays.count_parts(
        _BYTES_PER_ROW * collection.records, runner.capacity, len(filed) // _SHARDS_PER_PART + 1
    )
    found = runner.each(
        "prepare",
        "finding copies",
        _find_copies,
        [(filed, part, parts) for part in range(parts if filed else 0)],
    )
    [(folder, _)] = runner.each(
        "prepare", "listing copies", _list_copies, [([done.folder for done in found],)]
    )
    return dataclasses.replace(collection, copies=folder / "ascending"), load_copies(folder)


def _file_records(folder: Path, context: Context, shard: Shard) -> dict[str, Any]:
    rows = np.empty(shard.records, _ROW)
    rows["key"], rows["record"] = (
        arrays.read(shard.folder / "sums", np.uint64) + np.uint64(shard.side),
        shard.numbers,
    )
    rows["second"] = arrays.read(shard.folder / "second-sums", np.uint64)
    arrays.write_by_key(folder / "rows", rows[np.diff(arrays.read(shard.folder / "offsets", np.int64)) > 0])
    return {}


def _find_copies(folder: Path, context: Context, filed: list[Path], part: int, parts: int) -> dict[str, Any]:
    save_copies(folder, _repeats(filed, part, parts))
    return {}


def _list_copies(folder: Path, context: Context, found: list[Path]) -> dict[str, Any]:
    nothing = np.empty(0, np.uint32)
    copies = Pairs(
        *map(np.concatenate, zip((nothing, nothing), *(load_copies(own).pairs for own in found), strict=True))
    )
    save_copies(folder, copies)
    arrays.append(folder / "ascending", np.sort(copies.right))
    return {}


def save_copies(folder: Path, copies: Pairs) -> None:
    order = np.lexsort(copies[::-1])
    arrays.append(folder / "firsts", copies.left[order])
    arrays.append(folder / "copies", copies.right[order])


def load_copies(folder: Path) -> Copies:
    return Copies(Pairs(arrays.read(folder / "firsts", np.uint32), arrays.read(folder / "copies", np.uint32)))


def weigh_by_tfidf(collection: ShardedDataset, runner: Runner) -> ShardedDataset:
    """The same shards, with weights that are multiplied by their tokens' idf."""
    shards = collection.shards
    counted = runner.each("prepare", "counting tokens", _count_tokens, [(shard,) for shard in shards])
    filed = [done.folder / "counts" for done in counted]
    parts = arrays.count_parts(
        _BYTES_PER_ROW * sum(done.result["distinct"] for done in counted), runner.capacity
    )
    summed = [
        done.folder
        for done in runner.each(
            "prepare",
            "summing counts",
            _sum_counts,
            [(filed, part, parts) for part in range(parts if shards else 0)],
        )
    ]
    weighed = runner.each(
        "prepare",
        "weighing",
        _weigh,
        [(shard, number, filed[number], summed, collection.records) for number, shard in enumerate(shards)],
    )
    return dataclasses.replace(
        collection,
        shards=tuple(
            dataclasses.replace(shard, weights=done.folder / "weights")
            for shard, done in zip(shards, weighed, strict=True)
        ),
    )


def _count_tokens(folder: Path, context: Context, shard: Shard) -> dict[str, Any]:
    keys, counts = np.unique(shard.keys(), return_counts=True)
    rows = np.empty(len(keys), _COUNT)
    rows["key"], rows["count"] = keys, counts
    arrays.write_by_key(folder / "counts", rows)
    return {"distinct": len(rows)}


def _sum_counts(folder: Path, context: Context, filed: list[Path], part: int, parts: int) -> dict[str, Any]:
    """Answer each shard's rows, in their order, with the sum over all shards."""
    pieces = arrays.read_part(filed, _COUNT, part, parts)
    rows = np.concatenate(pieces)
    places = np.unique(rows["key"], return_inverse=True)[1]
    arrays.append(folder / "totals", np.bincount(places, rows["count"]).astype(np.uint32)[places])
    arrays.append(folder / "bounds", np.cumsum([0, *map(len, pieces)]))
    return {}


def _weigh(
    folder: Path, context: Context, shard: Shard, number: int, counts: Path, summed: list[Path], records: int
) -> dict[str, Any]:
    totals = [
        arrays.read(
            own / "totals", np.uint32, *arrays.read(own / "bounds", np.int64, number, number + 2).tolist()
        )
        for own in summed
    ]
    batch, keys = shard.load(), np.ascontiguousarray(arrays.read(counts, _COUNT)["key"])
    weights: Array = inverse_frequencies(np.concatenate(totals), records)[np.searchsorted(keys, batch.keys)]
    arrays.append(
        folder / "weights",
        weights if batch.weights is None else weights * np.clip(batch.weights, -1e306, 1e306),
    )
    return {}
