"""Lines of a few fields split at white space, as in edge lists and matrix files."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.keys import token_key
from lshjoin.data.scanning import HASH, MAX_DIGITS, NEWLINE, byte_at, is_space, scan_digits, scan_value
from lshjoin.io.lines import Chunk
from lshjoin.runtime.jit import Array, kernel

NOT_WHOLE = np.uint64(2**64 - 1)
_PERCENT = ord("%")


class Fields(NamedTuple):
    """Line `i` has the fields `offsets[i]` to `offsets[i + 1]`. Lines that start with # or % have none."""

    offsets: Array  # int64
    starts: Array  # int64, in the chunk's text
    keys: Array  # uint64: each as a token
    wholes: Array  # uint64: each as a whole number, or NOT_WHOLE
    values: Array  # float64: each as a decimal number, or NaN


def split_fields(chunk: Chunk) -> Fields:
    """Split each line of a chunk, and read each field as a token, a whole number and a decimal number."""
    capacity = len(chunk.text) // 2
    keys, wholes = np.empty((2, capacity), np.uint64)
    offsets, starts = np.zeros(chunk.lines + 1, np.int64), np.empty(capacity, np.int64)
    fields = Fields(offsets, starts, keys, wholes, np.empty(capacity))
    _split(chunk.padded(), fields)
    return Fields(offsets, *(column[: offsets[-1]] for column in fields[1:]))


def field_text(chunk: Chunk, start: int) -> str:
    """The field at `start`, for a message or a name."""
    return chunk.text[start : chunk.text.index(b"\n", start)].split(None, 1)[0].decode()


@kernel
def _split(text: Array, fields: Fields) -> None:
    at = count = 0
    for line in range(1, len(fields.offsets)):
        is_comment = False
        while byte_at(text, at) != NEWLINE:
            if count == fields.offsets[line - 1] and (
                byte_at(text, at) == HASH or byte_at(text, at) == _PERCENT
            ):
                is_comment = True
            if is_comment or is_space(byte_at(text, at)):
                at += 1
                continue
            start = at
            whole, at = scan_digits(text, start)
            value = float(whole)
            if not (is_space(byte_at(text, at)) and at - start <= MAX_DIGITS):
                whole = NOT_WHOLE
                value, at = scan_value(text, start)
                while not is_space(byte_at(text, at)):
                    value, at = np.nan, at + 1
            fields.starts[count], fields.keys[count] = start, token_key(text, start, at)
            fields.wholes[count], fields.values[count] = whole, value
            count += 1
        at += 1
        fields.offsets[line] = count
