"""The sketch file: a row for each record, with its `size`, its `hashes` and any `id` (or `right_id`)."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lshjoin.errors import InputError
from lshjoin.measures.table import MEASURES
from lshjoin.options import MOST_HASHES
from lshjoin.records.files import InputFile, name_of
from lshjoin.records.formats.parquet import open_parquet, parquet_batches
from lshjoin.records.keys import value_keys
from lshjoin.records.labels import check_distinct
from lshjoin.records.model import Labels, Places
from lshjoin.results.columns import to_arrow
from lshjoin.runtime.atomic import atomic_write
from lshjoin.runtime.jit import Array
from lshjoin.stored.header import KEY, Checksum, Header, altered, as_numpy, read_header

_ID_COLUMNS = ("id", "right_id")
_GROUP_BYTES = 1 << 24


class SketchRows(NamedTuple):
    """Some records of one side."""

    side: int
    sizes: Array  # uint32 tokens; an empty record's hashes mean nothing
    values: Array  # as a hash family returns them
    ids: pa.Array | None


@dataclass(frozen=True)
class Sketches:
    """A whole sketch file, or two as the sides of a join."""

    name: str
    header: Header
    sizes: Array
    values: Array
    labels: tuple[Labels, Labels]
    right_start: int | None

    @property
    def hashes(self) -> int:
        return int(self.header.details["hashes"])


def write_sketches(
    path: Path,
    parts: Iterable[SketchRows],
    row_bytes: int,
    id_types: Sequence[pa.DataType | None],
    header: Callable[[], Header],
) -> None:
    """`header` is asked once the rows are written, as only then is the input's fingerprint known."""
    id_fields = {name: kind for name, kind in zip(_ID_COLUMNS, id_types, strict=False) if kind is not None}
    schema = pa.schema({"size": pa.uint32(), "hashes": pa.binary(row_bytes), **id_fields})
    checksum, waiting = Checksum(), []
    # Without Arrow's own copy of the schema, readers show the metadata that is added at the end.
    settings = {
        "store_schema": False,
        "use_dictionary": False,
        "compression": "none",
        "write_statistics": False,
    }
    with (
        atomic_write(path) as file,
        pq.ParquetWriter(file, schema, write_page_checksum=True, **settings) as writer,
    ):
        for side, sizes, values, ids in parts:
            columns = [
                to_arrow(sizes),
                pa.Array.from_buffers(pa.binary(row_bytes), len(sizes), [None, pa.py_buffer(values)]),
            ]
            columns += [
                ids.cast(kind)
                if ids is not None and name == _ID_COLUMNS[side]
                else pa.nulls(len(sizes), kind)
                for name, kind in id_fields.items()
            ]
            checksum.add(sizes, values, *map(value_keys, columns[2:]))
            waiting.append(pa.record_batch(columns, schema=schema))
            if sum(map(len, waiting)) * row_bytes >= _GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(waiting))
                waiting = []
        if waiting:
            writer.write_table(pa.Table.from_batches(waiting))
        metadata = header().metadata()
        writer.add_key_value_metadata(metadata | checksum.metadata(metadata[KEY]))


def stored_header(source: Any) -> Header | None:
    """The header of a Parquet file of ours; None for any other input."""
    with contextlib.ExitStack() as stack:
        if not (isinstance(source, str | Path) and source != "-" and Path(source).is_file()):
            return None
        file = stack.enter_context(InputFile(source))
        if not file.start.startswith(b"PAR1\x15"):
            return None
        return read_header(
            file.name, stack.enter_context(open_parquet(file.name, file.seekable())).metadata.metadata
        )


def read_sketches(left: Any, right: Any = None) -> Sketches:
    """The sketch file `left`, with `right`, if given, as its other side."""
    first = _read_file(left)
    if right is None:
        return first
    second = _read_file(right)
    second.header.check_options(
        second.name, first.header, first.name, ("measure", "weights", "seed", "tokens")
    )
    if (
        first.right_start is not None
        or second.right_start is not None
        or first.header.options["weights"] == "tfidf"
    ):
        raise InputError(
            f"{second.name}: tf-idf and two-sided sketches cannot be combined; make one with `sketch A --right B`"
        )
    width = min(first.values.shape[1], second.values.shape[1])
    details = {"hashes": min(first.hashes, second.hashes)}
    return Sketches(
        first.name,
        Header(
            "sketch", first.header.options, first.header.fingerprint + second.header.fingerprint, 1.0, details
        ),
        np.concatenate((first.sizes, second.sizes)),
        np.concatenate((first.values[:, :width], second.values[:, :width])),
        (first.labels[0], second.labels[0]),
        len(first.sizes),
    )


def _read_file(source: Any) -> Sketches:
    name = name_of(source)
    with InputFile(source) as stream, open_parquet(name, stream.seekable()) as file:
        header = read_header(name, file.metadata.metadata)
        if header is None or header.kind != "sketch":
            raise InputError(f"{name}: is not a sketch file; make one with `lshjoin sketch`")
        try:
            family, hashes, counts = (
                MEASURES[header.options["measure"]].family,
                header.details["hashes"],
                header.details["records"],
            )
            assert family is not None and 0 < hashes <= MOST_HASHES and "seed" in header.options
            row_bytes = hashes * family.hash_bits // 8
            assert file.schema_arrow.types[:2] == [pa.uint32(), pa.binary(row_bytes)]
            assert set(file.schema_arrow.names[2:]) <= set(_ID_COLUMNS)
            assert sum(counts) == file.metadata.num_rows <= stream.seekable().seek(0, 2) // row_bytes
        except (AssertionError, KeyError, TypeError):
            raise altered(name) from None
        sizes, values = np.zeros(sum(counts), np.uint32), np.zeros((sum(counts), row_bytes), np.uint8)
        checksum, start, ids = (
            Checksum(),
            0,
            {
                column: [pa.array([], file.schema_arrow.field(column).type)]
                for column in file.schema_arrow.names[2:]
            },
        )
        for batch in parquet_batches(name, file):
            part, start = slice(start, start + len(batch)), start + len(batch)
            if start > len(sizes):
                raise altered(name)
            sizes[part], values[part] = (
                as_numpy(batch[0], np.uint32),
                as_numpy(batch[1], np.uint8).reshape(-1, row_bytes),
            )
            checksum.add(sizes[part], values[part], *map(value_keys, batch.columns[2:]))
            for column, parts in ids.items():
                parts.append(batch[column])
        checksum.check(name, file)
    labels = [Labels(), Labels()]
    for side, rows in enumerate((slice(0, counts[0]), slice(counts[0], None))):
        if _ID_COLUMNS[side] in ids:
            labels[side] = Labels(own := pa.concat_arrays(ids[_ID_COLUMNS[side]])[rows])
            check_distinct(own, [Places(name, "row", range(len(own)))])
    words = values.view(np.uint64 if family.hash_bits == 1 else np.uint16)
    return Sketches(
        name, header, sizes, words, (labels[0], labels[1]), counts[0] if len(counts) == 2 else None
    )
