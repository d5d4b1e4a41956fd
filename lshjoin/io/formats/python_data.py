"""Data that is already in memory."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, TokenBatch, count_tokens
from lshjoin.data.column_types import is_list, is_text
from lshjoin.data.keys import separated_keys, value_keys
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError, OptionError
from lshjoin.io.column_paths import ColumnPath
from lshjoin.io.files import Source
from lshjoin.io.formats.column_choice import Chosen, Selection
from lshjoin.io.formats.frames import (
    dict_rows,
    holds_objects,
    is_bit_vector,
    is_table,
    mixed_as_texts,
    python_column,
    table_rows,
    to_arrow_column,
    with_none_for_missing,
    without_rdkit,
)
from lshjoin.io.formats.json_columns import CONVERSION_FAULTS
from lshjoin.io.formats.npy import array_parts
from lshjoin.io.formats.npz import sparse_batches
from lshjoin.io.formats.table_rows import Rows, arrow_rows
from lshjoin.io.parts import Decoded, Part
from lshjoin.io.values.printed import NUMBER
from lshjoin.io.values.reading import Reading
from lshjoin.io.values.weights import with_weights
from lshjoin.options.table import ReadOptions

_NAME, _SUBJECT, _COLUMN = "the data", "the items", ColumnPath("text")
_RECORDS_PER_BATCH = 4096
_TOKENS = Reading("tokens", "lists")


def memory_parts(data: Source, options: ReadOptions) -> Iterator[Part | Decoded]:
    """The records of a table, a matrix, a column, or an iterable of records."""
    if is_table(data):
        return table_rows("the table", data, Selection(options))
    is_matrix = hasattr(type(data), "tocoo")
    is_array = isinstance(data, np.ndarray) and data.dtype.kind in "biuf"
    if not is_matrix and (isinstance(data, Mapping | bytes) or not hasattr(data, "__iter__")):
        has_splits = hasattr(data, "with_format")
        advice = "one of its splits" if has_splits else "a path, a matrix, a table or a list of records"
        raise InputError(f"cannot read a {type(data).__name__}; pass {advice}")
    column = None if is_matrix or is_array else _typed_column(data)
    if not (is_matrix or is_array) and column is None:
        items = iter(data)
        first = list(itertools.islice(items, _RECORDS_PER_BATCH))
        if not first:
            return iter(())
        if _are_rows(first, options):
            return dict_rows(_NAME, with_none_for_missing([*first, *items]), Selection(options))
    if options.columns or options.label_names:
        raise OptionError(
            f"columns apply to a table or a list of dicts, and not to this {type(data).__name__}; pass a pyarrow.Table"
        )
    if options.reads_strings and (is_matrix or is_array):
        raise OptionError("a matrix of numbers holds no strings; pass texts, or choose another measure")
    if options.missing and (is_matrix or is_array):
        raise OptionError("--missing does not apply to a matrix of numbers; leave it out")
    if is_array:
        return array_parts(data, options)
    if column is not None:
        return _column_rows(column, options)
    if not is_matrix:
        return _item_parts(itertools.chain(first, items), options)
    if options.stated_kind in ("text", "bits"):
        raise OptionError(
            f"a sparse matrix cannot be read as {options.stated_kind}; leave out --as and --packed-bits"
        )
    batches = functools.partial(sparse_batches, "the matrix", data)
    return iter([Decoded(batches, Reading("tokens", "native"), "rows")])


def has_columns(data: Source, options: ReadOptions) -> bool:
    """Whether data in memory is a table or a list of rows. An iterator cannot be asked without being used up."""
    if isinstance(data, list | tuple):
        return _are_rows(list(data[:1]), options)
    return is_table(data)


def _typed_column(data: Source) -> pa.Array | pa.ChunkedArray | None:
    """The data as an Arrow column, if it is one or is a Series that has a type. Otherwise None."""
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    if hasattr(type(data), "to_frame") and not holds_objects(data):
        with contextlib.suppress(*CONVERSION_FAULTS):
            return to_arrow_column(data)
    return None


def _column_rows(column: pa.Array | pa.ChunkedArray, options: ReadOptions) -> Iterator[Rows]:
    batches = pa.table({_COLUMN.column: column}).to_batches()
    for rows in arrow_rows(_NAME, batches, Chosen(options, (_COLUMN,), {})):
        rows.subject = _SUBJECT
        yield rows


def _are_rows(items: Sequence[object], options: ReadOptions) -> bool:
    """Whether the items are dicts that stand for the rows of a table, rather than for tokens with weights."""
    first = next((item for item in items if isinstance(item, dict) and item), None)
    if first is None:
        return False
    has_content = isinstance(first.get("text"), str) or any(
        isinstance(value, list | dict) or (isinstance(value, str) and not re.fullmatch(NUMBER, value.strip()))
        for value in first.values()
    )
    return bool(options.columns or options.label_names or has_content)


def _item_parts(items: Iterator[object], options: ReadOptions) -> Iterator[Part | Decoded]:
    start = 0
    while part := list(itertools.islice(items, _RECORDS_PER_BATCH)):
        locations = SourceLocations(_NAME, "row", range(start, start + len(part)))
        start += len(part)
        part, batch = (options.reads_strings and mixed_as_texts(part)) or with_none_for_missing(part), None
        types = set(map(type, part)) - {type(None)}
        if types and types <= {list, tuple, set} and options.stated_kind in (None, "tokens"):
            batch = _string_lists(part, locations, options.legacy_keys)
            batch = _integer_sets(part, locations) if batch is None and set in types else batch
        if batch is None and (column := _as_column(part, types, options)) is not None:
            # Collections are tokens already, whatever rule there is for text.
            are_tokens = is_list(column.type) and options.kind != "text"
            chosen = Chosen(options.without_text_options() if are_tokens else options, (_COLUMN,), {})
            yield Rows(locations, [column], chosen, subject=_SUBJECT)
            continue
        if options.stated_kind not in (None, "tokens"):
            raise InputError(
                f"{locations.describe(0)} on: these items cannot be read as {options.stated_kind}; "
                "pass values of one type, or leave out --as"
            )
        batch = batch if batch is not None else _collections(part, locations, options.legacy_keys)
        yield Decoded(functools.partial(iter, [batch]), _TOKENS, _SUBJECT)


def _as_column(items: list[object], types: set[type], options: ReadOptions) -> pa.Array | None:
    """The items as a column, or None unless they are texts, bit vectors, or lists of one type of value."""
    are_numbers = all(issubclass(kind, int | np.integer | bytes) for kind in types)
    wants_numbers = options.stated_kind == "bits" or options.expectation in ("bits", "strings")
    are_lists = types <= {list, tuple, np.ndarray}  # Sets are left out, since they have no order.
    are_values = all(issubclass(kind, str) for kind in types) or all(map(is_bit_vector, types))
    if not (are_lists or are_values or (are_numbers and wants_numbers)):
        return None
    try:
        column = python_column(items)
    except CONVERSION_FAULTS:
        return None
    if not (are_lists and is_list(column.type)):
        return column
    values = column.flatten()
    is_plain = pa.types.is_integer(values.type) or is_text(values.type) or pa.types.is_null(values.type)
    is_dense = pa.types.is_floating(values.type) or pa.types.is_boolean(values.type)
    return column if is_dense or (is_plain and not values.null_count) else None


def _string_lists(items: list[Any], locations: SourceLocations, legacy_keys: bool) -> Batch | None:
    """The records, or None unless all tokens are strings without a NUL. `join` walks those twice as fast as Arrow."""
    try:
        text = "\0".join(map("\0".join, filter(None, items)))
    except TypeError:
        return None
    offsets = np.cumsum([0, *(len(item or ()) for item in items)])
    keys = separated_keys(text.encode(errors="surrogatepass"), legacy_keys)
    return count_tokens(offsets, keys, locations) if text and len(keys) == offsets[-1] else None


def _integer_sets(items: list[object], locations: SourceLocations) -> Batch | None:
    """The records, or None unless all tokens are integers, which Arrow converts far faster than a loop does."""
    try:
        lists = pa.array(items)
    except CONVERSION_FAULTS:
        return None
    are_integers = isinstance(lists, pa.ListArray) and pa.types.is_integer(lists.values.type)
    if not are_integers or lists.values.null_count:
        return None
    return count_tokens(lists.offsets.to_numpy().astype(np.int64), value_keys(lists.flatten()), locations)


def _collections(items: list[Any], locations: SourceLocations, legacy_keys: bool) -> Batch:
    """The records of any collections of tokens, or of mappings to weights, converted one by one."""
    items = list(map(without_rdkit, items))
    tokens: list[bytes] = []
    weights: list[float] = []
    offsets = np.zeros(len(items) + 1, np.int64)
    for record, item in enumerate(items):
        try:
            if isinstance(item, str | bytes):
                raise TypeError("it is text, and others are not")
            texts = list(map(_token_text, () if item is None else item))
            if isinstance(item, Mapping):
                weights += map(float, item.values())
                if len(set(texts)) < len(texts):
                    raise ValueError("it names a token twice")
            tokens += texts
            if weights and len(weights) != len(tokens):
                raise TypeError("only some records have weights")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{locations.describe(record)}: {error}; pass texts, collections of strings or ints, or "
                "mappings to weights"
            ) from None
        offsets[record + 1] = len(tokens)
    stated = np.array([isinstance(item, Mapping) for item in items])
    keys = value_keys(pa.array(tokens, pa.large_binary()).view(pa.large_string()), legacy_keys)
    if weights:
        return with_weights(TokenBatch(offsets, keys, locations=locations, stated=stated), np.array(weights))
    return count_tokens(offsets, keys, locations)


def _token_text(token: object) -> bytes:
    if isinstance(token, bytes):
        return token
    if isinstance(token, str | int | np.integer):
        return str(token).encode(errors="surrogatepass")
    raise TypeError(f"it holds a {type(token).__name__}")
