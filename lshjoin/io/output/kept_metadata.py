"""The metadata of a Parquet or Arrow file of kept rows: that of its inputs, changed only where it would be untrue."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from lshjoin.io.formats.pandas_index import PANDAS_KEY, RangeIndex, pandas_metadata

Metadata = dict[bytes, bytes]
Warn = Callable[[str], None]

_HUGGING_FACE, _GEO = b"huggingface", b"geo"
# Other programs trust these copies of the schema over the file's own, so they must go when the schema changes.
_FOREIGN_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"avro.schema")
# With this description of a column, pandas goes by Arrow's type.
_UNTYPED = {"pandas_type": "object", "numpy_type": "object", "metadata": None}


def kept_metadata(
    schemas: Sequence[pa.Schema], fields: list[pa.Field], index: RangeIndex | None, rows: int, warn: Warn
) -> Metadata:
    """The metadata for so many `rows` with these `fields`, which come from files with these `schemas`.

    `index` is the range index that has become a column, if one has.
    """
    by_file = [_for_fields(schema, fields) for schema in schemas]
    if len({metadata.get(_GEO) for metadata in by_file}) > 1:
        for metadata in by_file:
            _forget_extent(metadata)
    merged = merge_metadata(by_file, warn)
    if _HUGGING_FACE not in merged and any(_HUGGING_FACE in (schema.metadata or ()) for schema in schemas):
        warn("the columns change type, so Hugging Face's features, such as class names, are not kept")
    if described := _for_pandas(schemas, fields, index, rows):
        merged[PANDAS_KEY] = json.dumps(described).encode()
    return merged


def merge_metadata(by_file: Sequence[Mapping[bytes, bytes]], warn: Warn) -> Metadata:
    """Every key of every file, with the value of the first file that has it."""
    merged, disputed = Metadata(), set()
    for metadata in by_file:
        disputed |= {key for key, value in metadata.items() if merged.setdefault(key, value) != value}
    if disputed:
        warn(
            f"the inputs differ in their metadata {_listed(disputed)}, and only the first value is kept; "
            "give -o a folder to keep each file's"
        )
    return merged


def with_shared_metadata(field: pa.Field, by_file: Sequence[pa.Field], warn: Warn) -> pa.Field:
    """The `field` with the metadata on which all files agree. One file's may misdescribe the values of another."""
    entries = [set((stored.metadata or {}).items()) for stored in by_file]
    shared = set.intersection(*entries)
    if not (disputed := {key for key, _ in set.union(*entries) - shared}):
        return field
    warn(
        f"the inputs differ in the metadata {_listed(disputed)} of the column {field.name!r}, which is left out; "
        "give -o a folder to keep each file's"
    )
    return field.with_metadata(dict(sorted(shared))) if shared else field.remove_metadata()


def _listed(keys: set[bytes]) -> str:
    return ", ".join(repr(key.decode(errors="replace")) for key in sorted(keys))


def _for_fields(schema: pa.Schema, fields: list[pa.Field]) -> Metadata:
    """The entries of one file's metadata that hold for a table of these `fields`, other than that of pandas."""
    metadata, stored_fields = dict(schema.metadata or {}), list(schema)
    if pandas_metadata(schema):
        del metadata[PANDAS_KEY]
    if stored_fields != fields:
        metadata = {key: value for key, value in metadata.items() if key not in _FOREIGN_SCHEMAS}
    if fields[: len(schema)] != stored_fields:
        metadata.pop(_HUGGING_FACE, None)
    with _edited(metadata, _HUGGING_FACE) as entry:
        # Under the input's fingerprint, Hugging Face would serve the cached results of all its rows.
        entry.pop("fingerprint", None)
        for field in fields[len(schema) :]:
            entry["info"]["features"][field.name] = {"dtype": str(field.type), "_type": "Value"}
    return metadata


def _forget_extent(metadata: Metadata) -> None:
    """Take GeoParquet's summary of one file's shapes out, since readers skip a file whose box misses their query."""
    with _edited(metadata, _GEO) as entry:
        for column in entry["columns"].values():
            column.pop("bbox", None)
            column["geometry_types"] = []  # This stands for any type.


@contextlib.contextmanager
def _edited(metadata: Metadata, key: bytes) -> Iterator[Any]:
    """Yield an entry as JSON, and store it again if it is changed. One of an unexpected form stays as it is."""
    try:
        entry, original = json.loads(metadata[key]), json.loads(metadata[key])
    except (KeyError, ValueError, RecursionError):
        entry = original = None
    with contextlib.suppress(KeyError, TypeError, AttributeError):
        yield entry
        if entry != original:
            metadata[key] = json.dumps(entry).encode()


def _for_pandas(
    schemas: Sequence[pa.Schema], fields: list[pa.Field], index: RangeIndex | None, rows: int
) -> dict[str, Any] | None:
    """What pandas needs to restore the index and the types of the kept rows."""
    types = {field.name: field.type for field in fields}
    merged, columns = None, dict[str, dict[str, Any]]()
    for schema in schemas:
        if (described := pandas_metadata(schema)) is None:
            continue
        merged = merged or described
        unchanged = {field.name for field in schema if field.type == types[field.name]}
        for entry in described["columns"]:
            name = str(entry.get("field_name", entry.get("name")))
            # pandas would force a widened column back into the type of one file, such as Int8.
            if name in unchanged and columns.get(name, _UNTYPED).items() >= _UNTYPED.items():
                columns[name] = entry
            columns.setdefault(name, entry | _UNTYPED)
    if merged is None:
        return None
    if index:
        merged["index_columns"] = [index.column]
        integers = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
        columns.setdefault(index.column, {"name": index.name, "field_name": index.column, **integers})
    elif not all(isinstance(level, str) for level in merged["index_columns"]):
        merged["index_columns"] = [{"kind": "range", "name": None, "start": 0, "stop": rows, "step": 1}]
    return merged | {"columns": list(columns.values())}
