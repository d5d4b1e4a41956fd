"""The Arrow types of a table's columns: making them usable, and finding one that holds several parts."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from lshjoin.runtime.jit import Array

WIDE_INTEGER = pa.decimal128(38, 0)  # holds every int64 and every uint64
_TEXT_TYPES = (pa.large_string(), pa.string(), pa.string_view())
_LIST_TYPES = (
    pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType,
    pa.FixedShapeTensorType,
)  # fmt: skip
_WITHOUT_VIEW = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def decoded_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values that a dictionary or a run-end encoding stands for. Any other type stays as it is."""
    while pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        kind = kind.value_type
    return kind


def is_text(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds strings, in any encoding."""
    return decoded_type(kind) in _TEXT_TYPES


def is_list(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds lists of any kind, or tensors."""
    return isinstance(kind, _LIST_TYPES)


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
    column = _without_runs(column)
    column = without_views(column.storage if isinstance(column.type, pa.FixedShapeTensorType) else column)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _without_runs(column: pa.Array) -> pa.Array:
    """The column with every run-end encoding decoded, also inside structs and lists. No cast of Arrow's does that."""
    kind = column.type
    if not kind.num_fields or "run_end_encoded<" not in str(kind):
        return column
    if pa.types.is_run_end_encoded(kind):  # Arrow's own decoder takes neither views nor dictionaries.
        runs = np.searchsorted(column.run_ends.to_numpy(), column.offset + np.arange(len(column)), "right")
        return plain(column.values).take(runs)
    if pa.types.is_struct(kind):
        children = [_without_runs(column.field(place)) for place in range(kind.num_fields)]
        return pa.StructArray.from_arrays(children, kind.names, mask=column.is_null())
    if is_list(kind):
        offsets = list_offsets(column)
        return pa.LargeListArray.from_arrays(offsets, plain(column.flatten()), mask=column.is_null())
    if pa.types.is_map(kind):
        keys, items = plain(column.keys), plain(column.items)
        return pa.MapArray.from_arrays(column.offsets.to_numpy(), keys, items, mask=column.is_null())
    return column


def converted(column: pa.Array, kind: pa.DataType) -> pa.Array:
    """The column as `kind`. Raises an `ArrowException` if a value does not fit."""
    if column.type == kind:
        return column
    if pa.types.is_null(column.type):
        return pa.nulls(len(column), kind)
    return (plain(column) if pa.types.is_run_end_encoded(column.type) else column).cast(kind)


def filtered(column: pa.Array, keep: pa.BooleanArray) -> pa.Array:
    """The rows of a column where `keep` is true. Views become ordinary strings and bytes."""
    try:
        return without_views(column).filter(keep)
    except pa.ArrowNotImplementedError:  # Arrow cannot filter a run-end encoding, but it can slice one.
        edges = np.flatnonzero(np.diff(keep.to_numpy(zero_copy_only=False), prepend=False, append=False))
        spans = [column[start:stop] for start, stop in edges.reshape(-1, 2).tolist()]
        return pa.concat_arrays(spans) if spans else column[:0]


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
