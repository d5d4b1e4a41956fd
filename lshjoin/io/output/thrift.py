"""Thrift's compact encoding, as far as Parquet's footers use it.

It needs no definition of the fields, so one that a later pyarrow adds is passed on as it is.
"""

import io
from dataclasses import dataclass
from typing import Any, NamedTuple

# A field of the first two types is a boolean, whose type says all. In a list, it is a byte.
_TRUE, _FALSE, _BYTE, _INT16, _INT32, _INT64, _DOUBLE, _BINARY, _LIST = range(1, 10)
STRUCT = 12
_FIXED_SIZES = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}
_LONG_LIST = 15


@dataclass
class Field:
    """A value with its type. An integer is an `int`, and what needs no change stays `bytes`."""

    kind: int
    value: Any


class List(NamedTuple):
    """Values of one type. A struct among them may be given as its encoded bytes."""

    kind: int
    items: list[Any]


Struct = dict[int, Field]  # The fields go by their numbers, which ascend.


def decode(data: bytes) -> Struct:
    """The struct at the start of `data`."""
    return dict(_read(io.BytesIO(data), STRUCT))


def encode(fields: Struct) -> bytes:
    """The bytes of a struct."""
    parts, last = [], 0
    for number, field in fields.items():
        is_near = number - last < 16
        parts += [
            bytes([(number - last) * is_near << 4 | field.kind]),
            b"" if is_near else _encoded(_INT16, number),
        ]
        parts.append(b"" if field.kind in (_TRUE, _FALSE) else _encoded(field.kind, field.value))
        last = number
    return b"".join(parts) + b"\0"


def _read(stream: io.BytesIO, kind: int) -> Any:
    if kind in _FIXED_SIZES:
        return stream.read(_FIXED_SIZES[kind])
    if kind in (_INT16, _INT32, _INT64):
        zigzag = _read_varint(stream)
        return zigzag >> 1 ^ -(zigzag & 1)
    if kind == _BINARY:
        return stream.read(_read_varint(stream))
    if kind == _LIST:
        count, kind = divmod(stream.read(1)[0], 16)
        return List(
            kind, [_read(stream, kind) for _ in range(_read_varint(stream) if count == _LONG_LIST else count)]
        )
    if kind != STRUCT:
        raise ValueError(f"Parquet has no use for the Thrift type {kind}")
    fields, number = Struct(), 0
    while head := stream.read(1)[0]:
        step, kind = divmod(head, 16)
        number = number + step if step else _read(stream, _INT16)
        fields[number] = Field(kind, None if kind in (_TRUE, _FALSE) else _read(stream, kind))
    return fields


def _encoded(kind: int, value: Any) -> bytes:
    if kind in (_INT16, _INT32, _INT64):
        return _varint(value << 1 ^ value >> 63)
    if kind == _BINARY:
        return _varint(len(value)) + value
    if kind == _LIST:
        count = len(value.items)
        head = bytes([min(count, _LONG_LIST) << 4 | value.kind]) + (
            _varint(count) if count >= _LONG_LIST else b""
        )
        return head + b"".join(_encoded(value.kind, item) for item in value.items)
    return value if isinstance(value, bytes) else encode(value)


def _read_varint(stream: io.BytesIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) > 127:
        number, shift = number | (byte & 127) << shift, shift + 7
    return number | byte << shift


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    return bytes([*digits, number])
