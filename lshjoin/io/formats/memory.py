"""Data that is already in memory."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, count_tokens
from lshjoin.data.keys import separated_keys, value_keys
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError, OptionError
from lshjoin.io.formats.frames import is_table, table_rows
from lshjoin.io.formats.npy import array_batches
from lshjoin.io.formats.npz import sparse_batches
from lshjoin.io.formats.rows import Selection
from lshjoin.io.formats.triples import with_weights
from lshjoin.io.formats.vectors import holds_vectors, vector_batch
from lshjoin.io.tokenise import tokenise
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context

_RECORDS_PER_BATCH = 4096


def memory_batches(data: Any, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """The records of a table, a matrix, or an iterable of texts, token collections or mappings to weights."""
    if is_table(data):
        selection = Selection(options)
        return context.map(selection.batch, table_rows("the table", data, selection))
    if options.columns or options.id_column or options.show or options.block_by:
        raise OptionError(f"columns apply to a table, not to a {type(data).__name__}; pass a pyarrow.Table")
    if hasattr(data, "tocoo"):
        return sparse_batches("the matrix", data)
    if isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        return array_batches(data, options)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return memory_batches(pa.table({"text": data}), options, context)
    if options.packed_bits:
        raise OptionError(
            f"packed_bits applies to an array or a table, not to a {type(data).__name__}; convert it"
        )
    if isinstance(data, Mapping | bytes) or not hasattr(data, "__iter__"):
        raise InputError(
            f"cannot read a {type(data).__name__}; pass a path, a matrix, a table or a list of records"
        )
    return _item_batches(iter(data), options)


def _item_batches(items: Iterator[Any], options: ReadOptions) -> Iterator[Batch]:
    start = 0
    while part := list(itertools.islice(items, _RECORDS_PER_BATCH)):
        locations = SourceLocations("the data", "row", range(start, start + len(part)))
        start += len(part)
        part = _with_none_for_missing(part)
        if all(item is None or isinstance(item, str) for item in part):
            yield tokenise(
                pa.array([(item or "").encode(errors="replace") for item in part], pa.large_string()),
                options,
                locations,
            )
        else:
            yield _plain_lists(part, locations, options) or _collections(part, locations, options.legacy_keys)


def _with_none_for_missing(items: list[Any]) -> list[Any]:
    """pandas and NumPy mark a missing item as NaN, NA or NaT."""
    kinds = set(map(type, items))
    markers = {kind for kind in kinds if kind.__name__ in ("NAType", "NaTType")}
    numbers = {
        kind for kind in kinds if issubclass(kind, float | np.floating | np.datetime64 | np.timedelta64)
    }
    if not (markers or numbers):
        return items
    # NaN and NumPy's NaT are the only values that differ from themselves.
    return [
        None if type(item) in markers or (type(item) in numbers and item != item) else item for item in items
    ]


def _plain_lists(items: list[Any], locations: SourceLocations, options: ReadOptions) -> Batch | None:
    """The batch if the items are lists of one type of value, which convert far sooner than one by one."""
    kinds = set(map(type, items)) - {type(None)}
    if not kinds <= {list, tuple, set, np.ndarray}:
        return None
    if (
        np.ndarray not in kinds
        and (batch := _string_lists(items, locations, options.legacy_keys)) is not None
    ):
        return batch
    try:
        lists = pa.array(items)
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError):
        return None
    if not isinstance(lists, pa.ListArray):  # over 2 GiB
        return None
    values = lists.flatten()
    if set not in kinds and holds_vectors(values.type, options):
        return vector_batch(lists, locations, options)
    if values.null_count or not (pa.types.is_integer(values.type) or pa.types.is_string(values.type)):
        return None
    return count_tokens(
        lists.offsets.to_numpy().astype(np.int64), value_keys(values, options.legacy_keys), locations
    )


def _string_lists(items: list[Any], locations: SourceLocations, legacy_keys: bool) -> Batch | None:
    """`join` walks strings twice as fast as Arrow does. None if a token is no string, or holds the separator."""
    try:
        text = "\0".join(map("\0".join, filter(None, items)))
    except TypeError:
        return None
    offsets = np.cumsum([0, *(len(item or ()) for item in items)])
    keys = separated_keys(text.encode(errors="surrogatepass"), legacy_keys)
    return count_tokens(offsets, keys, locations) if len(keys) == offsets[-1] else None


def _collections(items: list[Any], locations: SourceLocations, legacy_keys: bool) -> Batch:
    tokens: list[bytes] = []
    weights: list[float] = []
    offsets = np.zeros(len(items) + 1, np.int64)
    for record, item in enumerate(items):
        try:
            if isinstance(item, str | bytes):
                raise TypeError("it is text, and others are not")
            own = list(map(_token_text, () if item is None else item))
            if isinstance(item, Mapping):
                weights += map(float, item.values())
                if len(set(own)) < len(own):
                    raise ValueError("it names a token twice")
            tokens += own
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
    return (
        with_weights(Batch(offsets, keys, None, locations, stated=stated), np.array(weights))
        if weights
        else count_tokens(offsets, keys, locations)
    )


def _token_text(token: object) -> bytes:
    if isinstance(token, bytes):
        return token
    if isinstance(token, str | int | np.integer):
        return str(token).encode(errors="surrogatepass")
    raise TypeError(f"it holds a {type(token).__name__}")
