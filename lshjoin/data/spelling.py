"""Ids and shown values as text. A value is spelled the same wherever it is written, matched or reported."""

import json
import re

import numpy as np
import pyarrow as pa

from lshjoin.data.column_types import is_uuid, map_leaves, storage_of
from lshjoin.runtime.arrow_arrays import is_binary, to_arrow

_TEXT = pa.large_string()
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_UUID_DIGITS = [place for place in range(36) if place not in (8, 13, 18, 23)]


def as_text(column: pa.Array) -> pa.Array:
    """Each value as a large string. Bytes that are not text become hexadecimal, and lists and structs JSON."""
    if is_uuid(column.type):
        return _uuid_text(column.storage)
    column = storage_of(column)
    if is_binary(column.type):
        return _bytes_text(column)
    try:
        return column.cast(_TEXT)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array([_spell(value) for value in _python_values(column)], _TEXT)


def reported_values(column: pa.Array) -> list[object]:
    """The values for a report or a message: numbers as numbers, and all else as the output spells it."""
    kind = column.type
    if pa.types.is_decimal(kind) and kind.scale == 0:
        return [None if value is None else int(value) for value in column.to_pylist()]
    is_native = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    return list((column if is_native else as_text(column)).to_pylist())


def _uuid_text(values: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    data = memoryview(values.buffers()[1] or b"")[16 * values.offset : 16 * (values.offset + len(values))]
    text = np.full((len(values), 36), ord("-"), np.uint8)
    text[:, _UUID_DIGITS] = np.frombuffer(data.hex().encode(), np.uint8).reshape(-1, 32)
    offsets = to_arrow(36 * np.arange(len(values) + 1, dtype=np.int64)).buffers()[1]
    spelled = pa.Array.from_buffers(_TEXT, len(values), [None, offsets, pa.py_buffer(text)])
    return pc.if_else(values.is_valid(), spelled, None) if values.null_count else spelled


def _bytes_text(column: pa.Array) -> pa.Array:
    """Spell bytes as text or as hexadecimal. The choice is made for each value, so that its batch does not matter."""
    import pyarrow.compute as pc

    try:
        text = column.cast(pa.large_binary()).cast(_TEXT)
        if not pc.match_substring_regex(text, _CONTROL.pattern).true_count:
            return text
    except pa.ArrowInvalid:
        pass
    return pa.array([None if value is None else _text_or_hex(value) for value in column.to_pylist()], _TEXT)


def _text_or_hex(value: bytes) -> str:
    try:
        text = value.decode()
    except UnicodeDecodeError:
        return value.hex()
    return value.hex() if _CONTROL.search(text) else text


def _python_values(column: pa.Array) -> list[object]:
    try:
        return list(column.to_pylist())
    except (ValueError, OverflowError):  # Python's own times have no nanoseconds, and end with the year 9999
        kind = map_leaves(column.type, lambda leaf: _TEXT if pa.types.is_temporal(leaf) else leaf)
        return list(column.cast(kind).to_pylist())


def _spell(value: object) -> str | None:
    if value is None:
        return None
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_spell)
    return value.hex() if isinstance(value, bytes) else str(value)
