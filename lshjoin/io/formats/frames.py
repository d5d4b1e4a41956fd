"""Tables in memory: those of Arrow, pandas, polars, DuckDB and Hugging Face, and lists of dicts.

None of those libraries is imported here. A column is converted only if it is used, so the others may hold anything.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pyarrow as pa

from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError, LshjoinError
from lshjoin.io.column_paths import ColumnPath, shape_of_type
from lshjoin.io.formats.column_choice import Candidates, Chosen, Selection
from lshjoin.io.formats.json_columns import (
    CONVERSION_FAULTS,
    JsonObject,
    as_array,
    choose_in_objects,
    value_at,
)
from lshjoin.io.formats.pandas_index import rows_with_index
from lshjoin.io.formats.table_rows import Rows, arrow_rows
from lshjoin.io.values.decode import spelled_by_value
from lshjoin.io.values.tokens import COUNTED_TOKEN

# Each of these is of a library that need not be installed, and so is known only by its attributes.
Table = Any
Column = Any
Fingerprint = Any
Item = TypeVar("Item")
_ROWS_PER_BATCH = 4096
_MAY_BE_NAN = (float, np.floating, np.datetime64, np.timedelta64)


def is_table(data: object) -> bool:
    """Whether the data has named columns."""
    # A pandas Series has an attribute for each label in its index, so only its class is asked.
    if hasattr(type(data), "iloc"):
        return hasattr(type(data), "columns")
    if isinstance(data, pa.Array | pa.ChunkedArray | dict) or hasattr(type(data), "to_frame"):
        return False
    marks = ("__arrow_c_stream__", "__arrow_c_array__", "with_format", "columns")
    return any(hasattr(type(data), name) for name in marks) or hasattr(data, "columns")


def table_rows(name: str, data: Table, selection: Selection) -> Iterator[Rows]:
    """The chosen columns of a table, which messages call `name`."""
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(type(data), "iloc"):
        return _frame_rows(name, _pandas_columns(data), selection)
    if hasattr(type(data), "get_columns"):
        return _frame_rows(name, [(column.name, column) for column in data.get_columns()], selection)
    return _streamed_rows(name, data, selection)


def _streamed_rows(name: str, data: Table, selection: Selection) -> Iterator[Rows]:
    try:
        schema, batches = _arrow_stream(data)
        if isinstance(data, pa.Table) and schema:  # Only here is the number of rows known beforehand.
            yield from rows_with_index(name, schema, data.__len__, lambda columns: batches, selection)
        elif schema:
            yield from arrow_rows(name, batches, selection.choose_in_schema(name, schema))
    except LshjoinError:
        raise
    except (*CONVERSION_FAULTS, OSError) as error:
        cause = "it is a list, whose columns have no names" if isinstance(data, list) else _cause(error)
        raise InputError(f"{name}: cannot be read ({cause}); pass it as a pyarrow.Table") from None


def _arrow_stream(data: Table) -> tuple[pa.Schema | None, Iterable[pa.RecordBatch]]:
    """The schema and the batches of anything that Arrow can read. A Hugging Face data set with no row has no schema."""
    # A Hugging Face data set is iterated, since the table inside it ignores any selection or shuffle of its rows.
    if hasattr(type(data), "with_format"):
        tables = iter(data.with_format("arrow").iter(batch_size=_ROWS_PER_BATCH))
        if (first := next(tables, None)) is None:
            return None, ()
        every = itertools.chain([first], tables)
        return first.schema, (batch for table in every for batch in table.combine_chunks().to_batches())
    if isinstance(data, pa.Table) or not hasattr(type(data), "__arrow_c_stream__"):
        table = data if isinstance(data, pa.Table) else pa.table(data)
    else:
        try:
            reader = pa.RecordBatchReader.from_stream(data)
            return reader.schema, reader
        except pa.ArrowInvalid:  # The stream is that of a single column.
            table = pa.table({"text": pa.chunked_array(data)})
    return table.schema, table.to_batches()


def _frame_rows(name: str, columns: Sequence[tuple[str, Column]], selection: Selection) -> Iterator[Rows]:
    names = [column for column, _ in columns]

    @functools.cache
    def converted(column: str, is_string: bool = False) -> pa.Array | pa.ChunkedArray:
        values = columns[names.index(column)][1]
        try:
            if is_string and holds_objects(values) and (texts := mixed_as_texts(values.to_list())):
                return python_column(texts)
            return to_arrow_column(values)
        except CONVERSION_FAULTS as error:
            if holds_objects(values):
                raise _mixed_types_error(name, column, values.to_list(), error) from None
            raise InputError(
                f"{name}: the column {column!r} cannot be read, since pyarrow does not take its type {values.dtype}; "
                "convert it to text"
            ) from None

    types = [(column, _rough_type(cells)) for column, cells in columns] if selection.must_guess(names) else []
    candidates = Candidates.of_types(types)
    chosen = selection.choose(name, names, candidates, lambda column: shape_of_type(converted(column).type))
    strings = _compared_as_strings(chosen)
    stored = {column: converted(column, ColumnPath(column) in strings) for column in chosen.stored_columns}
    return arrow_rows(name, pa.table(stored).to_batches(), chosen)


def dict_rows(name: str, objects: Sequence[JsonObject | None], selection: Selection) -> Iterator[Rows]:
    """The chosen keys of a list of dicts. A key that a dict lacks is a null, and None is an empty record."""
    filled = [row or {} for row in objects]
    for number, row in enumerate(filled):
        if not isinstance(row, dict):
            cause = f"is a {type(row).__name__}, and not a dict"
            raise InputError(f"{name}, row {number}: {cause}; pass one kind of record")
    chosen, absent = choose_in_objects(name, filled[:_ROWS_PER_BATCH], selection)
    if absent:  # Only now is it worth looking at all of them.
        chosen, absent = choose_in_objects(name, filled, selection)
    if absent:
        raise InputError(f"{name}: {next(iter(absent.values()))}")
    strings = _compared_as_strings(chosen)
    for start in range(0, len(filled), _ROWS_PER_BATCH):
        part, columns = filled[start : start + _ROWS_PER_BATCH], {}
        for path in chosen.stored:
            values: Sequence[object] = ()
            try:
                values = [value_at(row, path) for row in part]
                columns[path] = python_column((path in strings and mixed_as_texts(values)) or values)
            except CONVERSION_FAULTS as error:
                raise _mixed_types_error(name, str(path), values, error) from None
        yield Rows.of(SourceLocations(name, "row", range(start, start + len(part))), columns, chosen)


def _compared_as_strings(chosen: Chosen) -> set[ColumnPath]:
    """The columns whose values are compared character by character."""
    options = chosen.options
    if options.fields:
        by_field = zip(chosen.paths, options.fields, strict=False)
        return {path for path, field in by_field if options.for_field(field).reads_strings}
    return set(chosen.paths[: len(chosen.paths) - len(options.label_names)] if options.reads_strings else ())


def mixed_as_texts(values: Sequence[object]) -> list[object] | None:
    """Spell the numbers among texts as a column of numbers would be. Return None unless the values mix those two.

    pandas makes such a column of a sheet in which some codes have only digits.
    """
    if set(map(type, values)) <= {str, type(None)}:
        return None
    texts: list[object] = list(with_none_for_missing(values))
    types = set(map(type, texts)) - {type(None)}
    numbers = {kind for kind in types if issubclass(kind, int | float | np.integer | np.floating)} - {bool}
    others = types - numbers
    if not (numbers and others and all(issubclass(kind, str) for kind in others)):
        return None
    floats = [row for row, value in enumerate(texts) if isinstance(value, float | np.floating)]
    spelled = spelled_by_value(pa.array([texts[row] for row in floats], pa.float64()))
    for row, text in zip(floats, spelled.to_pylist(), strict=True):
        texts[row] = text
    return [str(value) if type(value) in numbers else value for value in texts]


def python_column(values: Sequence[object]) -> pa.Array:
    """Python values of one type as a column. An RDKit fingerprint becomes a list of booleans, or else of tokens."""
    values = with_none_for_missing(values)
    types = set(map(type, values)) - {type(None)}
    if types and all(map(is_bit_vector, types)):
        return _bit_vectors(values)
    if types and all(map(_is_fingerprint, types)):
        return _sparse_fingerprints(values)
    if types and all(issubclass(kind, str) for kind in types):  # Half of a surrogate pair has no UTF-8.
        texts = cast(Sequence[str | None], values)
        return pa.array([text and text.encode(errors="replace") for text in texts], pa.large_string())
    if len(types) > 1 and types & {str, bytes, bool}:  # Arrow would take a text for a list of letters.
        raise TypeError(f"it has values of type {' and '.join(sorted(kind.__name__ for kind in types))}")
    column = as_array(values)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def is_bit_vector(kind: type) -> bool:
    """Whether this is RDKit's class of dense bit vectors. Its sparse one may be billions of bits long."""
    has_methods = hasattr(kind, "ToBitString") and hasattr(kind, "GetNumBits")
    return has_methods and not kind.__name__.startswith("Sparse")


def _is_fingerprint(kind: type) -> bool:
    return is_bit_vector(kind) or hasattr(kind, "GetOnBits") or hasattr(kind, "GetNonzeroElements")


def without_rdkit(item: Fingerprint) -> Iterable[object] | None:
    """An RDKit fingerprint's counts or set bits, since iterating it may give billions of zeros. Other items stay."""
    if hasattr(item, "GetNonzeroElements"):
        return dict(item.GetNonzeroElements())
    return list(item.GetOnBits()) if hasattr(item, "GetOnBits") else item


def _sparse_fingerprints(fingerprints: list[Fingerprint]) -> pa.Array:
    """A column of each fingerprint's bit numbers. They are texts, so that they are not taken for coordinates."""
    items = list(map(without_rdkit, fingerprints))
    counts = [item for item in items if isinstance(item, dict)]
    if not counts:
        return pa.array([bits and list(map(str, bits)) for bits in items], pa.large_list(pa.large_string()))
    if len(counts) < len(items) - items.count(None):
        raise TypeError("only some of its fingerprints have counts")
    entries = [
        [(str(bit), count) for bit, count in row.items()] if isinstance(row, dict) else None for row in items
    ]
    return pa.array(entries, pa.large_list(COUNTED_TOKEN))


def _bit_vectors(vectors: list[Fingerprint]) -> pa.Array:
    texts = ["" if vector is None else vector.ToBitString() for vector in vectors]
    flags = np.frombuffer("".join(texts).encode(), np.uint8) == ord("1")
    return pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, texts)]), flags)


def with_none_for_missing(items: Sequence[Item]) -> list[Item | None]:
    """The items, with None for each that pandas or NumPy marks as missing by NaN, NA or NaT."""
    kinds = set(map(type, items))
    markers = {kind for kind in kinds if kind.__name__ in ("NAType", "NaTType")}
    numbers = {kind for kind in kinds if issubclass(kind, _MAY_BE_NAN)}
    if not (markers or numbers):
        return list(items)
    # NaN and NumPy's NaT are the only values that differ from themselves.
    return [
        None if type(item) in markers or (type(item) in numbers and item != item) else item for item in items
    ]


def _pandas_columns(frame: Table) -> Sequence[tuple[str, Column]]:
    """Each column with its name, and then each level of the index, named as Arrow would name it."""
    columns = [(_label_text(label), column) for label, column in frame.items()]
    taken = {name for name, _ in columns}
    for level, label in enumerate(frame.index.names):
        if label is not None and _label_text(label) not in taken:
            columns.append((_label_text(label), frame.index.get_level_values(level)))
        elif type(frame.index).__name__ != "RangeIndex":
            columns.append((f"__index_level_{level}__", frame.index.get_level_values(level)))
    return columns


def _label_text(label: object) -> str:
    if isinstance(label, tuple):
        return str(tuple(map(_label_text, label)))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def holds_objects(column: Column) -> bool:
    """Whether a column of pandas or polars holds Python objects of any type."""
    return getattr(column.dtype, "name", None) == "object" or str(column.dtype) == "Object"


def to_arrow_column(column: Column) -> pa.Array | pa.ChunkedArray:
    """Convert a column of pandas or polars."""
    if holds_objects(column):
        values = column.to_list()  # polars would hand over the addresses of the objects.
        first = next((value for value in with_none_for_missing(values) if value is not None), None)
        if _is_fingerprint(type(first)) or type(first) is int:
            return python_column(values)
        return pa.array(values, from_pandas=True)
    if hasattr(type(column), "to_arrow"):
        return pa.table(column.to_frame()).column(0)
    return pa.array(column, from_pandas=True)


def _rough_type(column: Column) -> pa.DataType:
    """A type that tells whether a column could be the content. A mixed one counts as text, lest another be chosen."""
    if holds_objects(column):
        for value in column:
            is_sequence = isinstance(value, str | list | tuple | set) or getattr(value, "ndim", 0) > 0
            if is_sequence or _is_fingerprint(type(value)):
                return pa.string()
        return pa.binary() if any(isinstance(value, bytes) for value in column) else pa.null()
    try:
        return to_arrow_column(column.take([]) if hasattr(column, "take") else column[:0]).type
    except CONVERSION_FAULTS:
        return pa.null()


def _mixed_types_error(table: str, column: str, values: Sequence[object], error: Exception) -> InputError:
    types = sorted({type(value).__name__ for value in with_none_for_missing(values) if value is not None})
    cause = f"it has values of type {' and '.join(types)}" if len(types) > 1 else _cause(error)
    return InputError(f"{table}: the column {column!r} cannot be read ({cause}); give its values one type")


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[:200]
