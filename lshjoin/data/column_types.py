"""The Arrow types of a table's columns: making them usable, and finding one that holds several parts."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from lshjoin.runtime.jit import Array

WIDE_INTEGER = pa.decimal128(38, 0)  # holds every int64 and every uint64
_TEXT_TYPES = (pa.large_string(), pa.string(), pa.string_view())
_WITHOUT_VIEW = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds strings, in any encoding."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in _TEXT_TYPES


def is_list(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds lists of any kind, or tensors."""
    return (pa.types.is_nested(kind) or isinstance(kind, pa.FixedShapeTensorType)) and hasattr(
        kind, "value_type"
    )


def list_offsets(column: pa.Array) -> Array:
    """Where each list starts among the values that `flatten` gives, and where the last one ends."""
    return np.concatenate(([0], np.cumsum(column.value_lengths().fill_null(0).to_numpy(), dtype=np.int64)))


def is_uuid(kind: pa.DataType) -> bool:
    """Whether an Arrow type is the extension type for UUIDs."""
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def storage_of(column: pa.Array) -> pa.Array:
    """The values under an extension type, such as the 16 bytes of a UUID. Few Arrow functions take the type itself."""
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def map_leaves(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """`kind`, with `change` applied to every type in it that has no parts."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, map_leaves(kind.value_type, change), kind.ordered)
    if not kind.num_fields:
        return change(kind)
    return map_children(kind, lambda child: map_leaves(child, change))


def map_children(kind: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """`kind`, with `change` applied to the types of its fields if it is a struct, a map or a list."""

    def changed(field: pa.Field) -> pa.Field:
        return field.with_type(change(field.type))

    if pa.types.is_struct(kind):
        return pa.struct([changed(field) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(changed(kind.key_field), changed(kind.item_field), kind.keys_sorted)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(changed(kind.value_field), kind.list_size)
    if pa.types.is_large_list(kind):
        return pa.large_list(changed(kind.value_field))
    return pa.list_(changed(kind.value_field)) if pa.types.is_list(kind) else kind


def without_views(column: pa.Array) -> pa.Array:
    """The column with ordinary strings and bytes at every depth, because Arrow cannot pick rows of views."""
    return converted(column, map_leaves(column.type, _leaf_without_view))


def _leaf_without_view(kind: pa.DataType) -> pa.DataType:
    if isinstance(kind, pa.BaseExtensionType):
        return _WITHOUT_VIEW.get(kind.storage_type, kind)
    return _WITHOUT_VIEW.get(kind, kind)


def plain(column: pa.Array) -> pa.Array:
    """The column without the encodings that only change how it lies in memory, such as dictionaries and views."""
    column = without_views(column.storage if isinstance(column.type, pa.FixedShapeTensorType) else column)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """The column as `kind`. Raises an `ArrowException` if a value does not fit."""
    if column.type == kind:
        return column
    return pa.nulls(len(column), kind) if pa.types.is_null(column.type) else column.cast(kind)


def extremes(column: pa.Array) -> pa.Array:
    """The few values of a column that decide which other types can hold all of it."""
    kind = column.type
    if column.null_count == len(column) or not (pa.types.is_integer(kind) or pa.types.is_timestamp(kind)):
        return pa.nulls(0, kind)
    present = column.drop_null()
    numbers = (present.view(pa.int64()) if pa.types.is_timestamp(kind) else present).to_numpy()
    rows = [numbers.argmin(), numbers.argmax()]
    if pa.types.is_timestamp(kind):
        rows.append((numbers % 1000).argmax())  # one that a coarser unit would round, if there is any
    return present.take(np.array(rows))


def common_type(parts: Sequence[pa.Array]) -> pa.DataType:
    """A type that holds every value of `parts` unchanged. Raises an `ArrowException` if there is none.

    The answer is the same if each part is replaced by its `extremes`.
    """
    kinds = list(dict.fromkeys(part.type for part in parts))
    if len(kinds) == 1:
        return kinds[0]
    samples = [extremes(part) for part in parts]
    *preferred, last = _candidates([kind for kind in kinds if not pa.types.is_null(kind)])
    for kind in preferred:
        try:
            _check_fit(samples, kind)
        except pa.ArrowInvalid:
            continue
        return kind
    _check_fit(samples, last)
    return last


def _check_fit(samples: Sequence[pa.Array], kind: pa.DataType) -> None:
    for sample in filter(len, samples):
        converted(sample, kind)


def _candidates(kinds: list[pa.DataType]) -> list[pa.DataType]:
    """The types to try for values of all these types, the best first."""
    if pa.uint64() in kinds and all(map(pa.types.is_integer, kinds)):
        return [pa.uint64(), WIDE_INTEGER]  # Arrow would choose int64
    if any(map(pa.types.is_decimal, kinds)):
        if any(map(pa.types.is_floating, kinds)):
            raise pa.ArrowTypeError("floats would round its long or decimal numbers")
        # Arrow leaves too few digits for a 64-bit integer beside a short decimal.
        kinds = [pa.decimal128(20, 0) if pa.types.is_integer(kind) else kind for kind in kinds]
    schemas = [pa.schema({"values": kind}) for kind in kinds]
    kind = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return [kind, pa.timestamp("us", kind.tz)]  # nanoseconds reach only from 1677 to 2262
    return [kind]
