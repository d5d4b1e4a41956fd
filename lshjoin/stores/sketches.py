"""Sketches in shards: made from spilled records, or read from sketch files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.commands.sketch import sketch_parts
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.execution import arrays
from lshjoin.execution.durable import Runner
from lshjoin.io.files import NamedPath
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stored.header import Header
from lshjoin.stored.sketch_file import SketchRows, combined_header, read_sketch_rows
from lshjoin.stores.sharded import Spilled
from lshjoin.stores.sharding import collection_of
from lshjoin.stores.shards import ID, Shard, ShardedDataset, write_labels, write_lines
from lshjoin.stores.shuffles import check_ids

_SHARDS_IN_ROOM = 8
_ROWS_PER_READ = 1 << 12


@dataclass(frozen=True)
class SketchShards:
    """With the attributes of `Sketches` that the stages read."""

    name: str
    header: Header
    collection: ShardedDataset
    folders: dict[
        int, tuple[Path, int]
    ]  # by a shard's first record: where its `sizes` and `values` are, and a row's bytes
    hash_bits: int

    @property
    def hashes(self) -> int:
        return int(self.header.details["hashes"])

    @property
    def records(self) -> int:
        return self.collection.records

    @property
    def right_start(self) -> int | None:
        return self.collection.right_start

    @property
    def labels(self) -> tuple[Labels, Labels]:
        return self.collection.labels()

    def fetch(self, records: Array) -> tuple[Array, Array]:
        """The sizes and the hashes of these ascending records."""
        width = self.hashes * self.hash_bits // 8
        sizes, values, start = np.empty(len(records), np.uint32), np.empty((len(records), width), np.uint8), 0
        for shard, rows in self.collection.by_shard(records):
            folder, stored = self.folders[shard.first]
            for part in (
                rows[first : first + _ROWS_PER_READ] for first in range(0, len(rows), _ROWS_PER_READ)
            ):
                own, start = slice(start, start + len(part)), start + len(part)
                sizes[own] = arrays.read_spans(folder / "sizes", np.uint32, part, part + 1)
                values[own] = (
                    arrays.read_spans(folder / "values", f"V{stored}", part, part + 1)
                    .view(np.uint8)
                    .reshape(-1, stored)[:, :width]
                )
        return sizes, values.view(np.uint64 if self.hash_bits == 1 else np.uint16)

    def rows(self) -> Iterator[SketchRows]:
        for shard in self.collection.shards:
            ids = shard.labels()[ID].combine_chunks() if shard.has_labels else None
            for start in range(0, shard.records, _ROWS_PER_READ):
                part = slice(start, start + _ROWS_PER_READ)
                yield SketchRows(
                    shard.side, *self.fetch(shard.numbers[part]), None if ids is None else ids[part]
                )


def sketch_spilled(spilled: Spilled, header: Header) -> SketchShards:
    collection, similarity = spilled.weighed
    hashes, measure = header.details["hashes"], spilled.measure
    assert measure.family is not None
    arguments = [
        (collection, shard, measure, similarity.weights, hashes, header.options["seed"])
        for shard in collection.shards
    ]
    done = spilled.runner.each("join", "sketching", _sketch_shard, arguments)
    bits = measure.family.hash_bits
    return SketchShards(
        "the sketch",
        header,
        collection,
        {
            shard.first: (own.folder, hashes * bits // 8)
            for shard, own in zip(collection.shards, done, strict=True)
        },
        bits,
    )


def _sketch_shard(
    folder: Path,
    context: Context,
    collection: ShardedDataset,
    shard: Shard,
    measure: Measure,
    scheme: str,
    hashes: int,
    seed: int,
) -> dict[str, Any]:
    batch, family = collection.load_distinct(shard), measure.hash_family(hashes, seed)
    arrays.append(folder / "sizes", np.diff(batch.offsets).astype(np.uint32))
    for values in sketch_parts(batch, measure, scheme, None, family, context):
        arrays.append(folder / "values", values)
    return {}


def spill_sketches(sources: Sequence[NamedPath], runner: Runner) -> SketchShards:
    """One sketch file, or one for each side."""
    header, bits = combined_header(sources)
    done = runner.each(
        "read",
        "reading sketches",
        _spill_file,
        [(source, side, runner.capacity) for side, source in enumerate(sources)],
    )
    collection = collection_of(list(enumerate(done)), len(header.fingerprint))
    check_ids(collection, runner)
    widths = (entry["row_bytes"] for own in done for entry in own.result["shards"])
    return SketchShards(
        str(sources[0]),
        header,
        collection,
        {shard.first: (shard.folder, width) for shard, width in zip(collection.shards, widths, strict=True)},
        bits,
    )


def _spill_file(
    folder: Path, context: Context, source: NamedPath, file_side: int, capacity: int
) -> dict[str, Any]:
    shards: list[dict[str, Any]] = []
    parts: list[SketchRows] = []
    written = 0

    def flush() -> None:
        nonlocal written
        (own := folder / str(len(shards))).mkdir()
        records = sum(len(part.sizes) for part in parts)
        locations, written = (
            SourceLocations(str(source), "row", range(written, written + records)),
            written + records,
        )
        write_lines(own, locations)
        for part in parts:
            arrays.append(own / "sizes", part.sizes)
            arrays.append(own / "values", part.values)
        kinds = {
            "has_weights": False,
            "has_blocks": False,
            "has_labels": write_labels(own, [Labels(part.ids) for part in parts], [locations]),
        }
        shards.append(
            {
                "side": file_side + parts[0].side,
                "records": records,
                "tokens": 0,
                "name": locations.name,
                "unit": "row",
                "row_bytes": parts[0].values[0].nbytes,
                **kinds,
            }
        )
        parts.clear()

    for rows in read_sketch_rows(source):
        if parts and (
            rows.side != parts[0].side
            or sum(part.values.nbytes + 200 * len(part.sizes) for part in parts) > capacity / _SHARDS_IN_ROOM
        ):
            flush()
        parts.append(rows)
    if parts:
        flush()
    return {"shards": shards}
