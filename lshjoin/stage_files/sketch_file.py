"""The sketch file: a row for each record, with its `size`, its `hashes` and any `id` (or `right_id`)."""

import contextlib
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.data.column_types import converted, storage_of
from lshjoin.data.keys import value_keys
from lshjoin.errors import InputError
from lshjoin.io.files import InputFile, Source
from lshjoin.io.formats.parquet import open_parquet, parquet_batches
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import MAX_HASHES
from lshjoin.runtime.arrow_arrays import as_numpy, to_arrow
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stage_files.header import KEY, Checksum, Header, altered, read_header
from lshjoin.stage_files.sketch_ids import (
    ID_COLUMNS,
    IdColumns,
    move_content,
    rewritable,
    types_metadata,
    with_noted_types,
)
from lshjoin.storage.location import Location

_HASHING = ("bits", "scale")
_GROUP_BYTES = 1 << 24


class SketchRows(NamedTuple):
    """Some records of one side."""

    side: int
    sizes: Array  # This has each record's number of tokens, as uint32. An empty record's hashes mean nothing.
    values: Array  # These are the hashes, as a hash family returns them.
    ids: pa.Array | None


def write_sketches(
    path: Location,
    parts: Iterable[SketchRows],
    row_bytes: int,
    id_types: Sequence[pa.DataType | None],
    header: Callable[[], Header],
) -> None:
    """Write a sketch file. `header` is called after the last row, since only then is the input's digest known.

    `id_types` are those of each side's first ids. If later ids need a wider type, the rows so far are written again.
    """
    ids = IdColumns(id_types)

    def schema() -> pa.Schema:
        return pa.schema({"size": pa.uint32(), "hashes": pa.binary(row_bytes), **ids.types})

    def batch_of(part: SketchRows) -> pa.RecordBatch:
        count = len(part.sizes)
        hashes = pa.Array.from_buffers(pa.binary(row_bytes), count, [None, pa.py_buffer(part.values)])
        columns = [to_arrow(part.sizes), hashes, *ids.admit(part.side, part.ids, count)]
        return pa.record_batch(columns, schema=schema())

    batches: Iterator[pa.RecordBatch] = map(batch_of, parts)
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.create())
        if ids.types:
            file = stack.enter_context(rewritable(file))
        while (wider := _write_batches(file, batches, schema(), header)) is not None:
            earlier = stack.enter_context(tempfile.TemporaryFile())
            move_content(file, earlier)
            batches = itertools.chain(_read_back(earlier, wider.schema), [wider], batches)


def _read_back(draft: IO[bytes], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Yield the rows of a draft, converted to a wider `schema`."""
    with open_parquet("the sketch", draft) as file:
        for batch in _stored_batches("the sketch", file):
            yield pa.record_batch(list(map(converted, batch.columns, schema.types)), schema=schema)


def _stored_batches(name: str, file: pq.ParquetFile) -> Iterator[pa.RecordBatch]:
    metadata = file.metadata.metadata or {}
    for batch in filter(len, parquet_batches(name, file)):
        try:
            yield with_noted_types(batch, metadata)
        except (pa.ArrowException, OSError, ValueError):
            raise altered(name) from None


def _write_batches(
    file: IO[bytes], batches: Iterator[pa.RecordBatch], schema: pa.Schema, header: Callable[[], Header]
) -> pa.RecordBatch | None:
    """Write the whole file; or stop at the first batch of another schema, and return that batch."""
    checksum, waiting, wider = Checksum(), [], None
    plain = {"use_dictionary": False, "compression": "none", "write_statistics": False}
    # Without Arrow's own copy of the schema, readers show the metadata that is added at the end.
    with pq.ParquetWriter(file, schema, store_schema=False, write_page_checksum=True, **plain) as writer:
        for batch in batches:
            if batch.schema != schema:
                wider = batch
                break
            sizes, hashes = as_numpy(batch[0], np.uint32), as_numpy(batch[1], np.uint8)
            checksum.add(sizes, hashes, *map(_id_keys, batch.columns[2:]))
            waiting.append(batch)
            if sum(map(len, waiting)) * schema.field("hashes").type.byte_width >= _GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting = []
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))
        metadata = types_metadata(schema)
        if wider is None:
            metadata |= header().metadata()
            metadata |= checksum.metadata(metadata[KEY])
        writer.add_key_value_metadata(metadata)
    return wider


def combined_header(sources: Sequence[Source], context: Context) -> Header:
    """The header of one sketch file, or of two as the sides of a join."""
    headers = []
    for source in sources:
        with InputFile(source) as stream, open_parquet(stream.name, stream.seekable()) as file:
            headers.append(_checked_header(stream.name, file)[0])
    first, second = headers[0], headers[-1]
    if len(sources) == 1:
        return first
    must_agree = ("measure", "power", "bandwidth", "weights", "seed", "tokens")
    second.check_options(str(sources[1]), first, str(sources[0]), must_agree)
    fingerprint = first.fingerprint + second.fingerprint
    if len(fingerprint) > 2 or first.options["weights"] == "tfidf":
        raise InputError(
            f"{sources[1]}: tf-idf and two-sided sketches cannot be combined; "
            "make one with `sketch A --right B`"
        )
    older, newer = sorted((first.hash_version, second.hash_version))
    family = MEASURES[first.options["measure"]].family
    old = sources[first.hash_version != older]
    if family and older < family.changed_in <= newer:
        raise InputError(
            f"{old}: has the hashes of release 0.2.0, which cannot be compared with the other sketch's; "
            "sketch its input again"
        )
    if older < newer:
        context.warn(
            f"{old}: is from release 0.2.0, which read some invisible characters, empty values or times "
            "differently, so pairs of such records may be missing; sketch its input again"
        )
    shared = {name: first.details[name] for name in _HASHING if name in first.details}
    if any(second.details.get(name) != first.details.get(name) for name in _HASHING):
        raise InputError(
            f"{sources[1]}: its hashes are for another radius or length than those of "
            f"{sources[0]}; sketch both with one --radius, or with `sketch A --right B`"
        )
    if len({header.details["width"] for header in (first, second) if "width" in header.details}) > 1:
        raise InputError(
            f"{sources[1]}: its rows are not as long as those of {sources[0]}; give all rows one length"
        )
    hashes = min(first.details["hashes"], second.details["hashes"])
    return Header("sketch", first.options, fingerprint, 1.0, {"hashes": hashes, **shared}, older)


def read_sketch_rows(source: Source) -> Iterator[SketchRows]:
    """The rows of one file. Its checksum is checked at the end."""
    with InputFile(source) as stream, open_parquet(stream.name, stream.seekable()) as file:
        header, bits = _checked_header(stream.name, file)
        checksum, left_rows = Checksum(), header.details["records"][0]
        for batch in _stored_batches(stream.name, file):
            sizes = as_numpy(batch[0], np.uint32)
            values = as_numpy(batch[1], np.uint64 if bits == 1 else np.uint16).reshape(len(batch), -1)
            checksum.add(sizes, values, *map(_id_keys, batch.columns[2:]))
            cut, left_rows = min(left_rows, len(batch)), max(left_rows - len(batch), 0)
            for side, part in enumerate((slice(0, cut), slice(cut, len(batch)))):
                if part.start < part.stop:
                    ids = batch[ID_COLUMNS[side]][part] if ID_COLUMNS[side] in batch.schema.names else None
                    yield SketchRows(side, sizes[part], values[part], ids)
        checksum.check(stream.name, file)


def _id_keys(ids: pa.Array) -> Array:
    """The ids as the checksum covers them, which is the same in every version of the format."""
    return value_keys(storage_of(ids), legacy=True)


def _checked_header(name: str, file: pq.ParquetFile) -> tuple[Header, int]:
    """A sketch file's header and the bits of each hash. Refuse any other file, or one that does not fit its header."""
    header = read_header(name, file.metadata.metadata)
    if header is None or header.kind != "sketch":
        raise InputError(f"{name}: is not a sketch file; make one with `lshjoin sketch`")
    measure = MEASURES.get(header.options.get("measure", ""))
    hashes = header.details.get("hashes")
    counts = header.details.get("records")
    family, schema = measure.family if measure else None, file.schema_arrow
    if not (
        family
        and hashes in range(64, MAX_HASHES + 1, 64)
        and {"seed", "weights"} <= header.options.keys()
        and schema.types[:2] == [pa.uint32(), pa.binary(header.details["hashes"] * family.hash_bits // 8)]
        and set(schema.names[2:]) <= set(ID_COLUMNS)
        and all(isinstance(header.details.get(name, 0), int | float) for name in (*_HASHING, "width"))
        and isinstance(counts, list)
        and [type(count) for count in counts] == [int] * len(header.fingerprint)
        and sum(counts) == file.metadata.num_rows
    ):
        raise altered(name)
    return header, family.hash_bits
