"""A JSON array of objects. It is never loaded whole: a scan cuts it into items, which are read as JSON Lines are."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.scanning import COMMA, NEWLINE, byte_at, is_space
from lshjoin.errors import InputError
from lshjoin.io import lines
from lshjoin.io.files import InputFile
from lshjoin.io.formats.column_choice import Selection
from lshjoin.io.formats.jsonl import jsonl_rows
from lshjoin.io.formats.table_rows import Rows
from lshjoin.io.lines import Chunk, Decoder, Text
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.steering import steering

_QUOTE, _BACKSLASH, _RETURN, _OPEN_LIST, _CLOSE_LIST, _OPEN_OBJECT, _CLOSE_OBJECT = b'"\\\r[]{}'
_CONTROL = 1  # This stands for a line break inside a string, which JSON forbids as it does this byte.
# These index a scan's state. `_CLOSED` is set past the array's end, and `_ITEM_LINE` is the open item's first line.
_DEPTH, _IN_STRING, _ESCAPED, _CLOSED, _LINE, _ITEM_LINE, _ITEMS, _FAULT = range(8)
_NO_ARRAY, _NO_ITEM, _MORE_AFTER = 1, 2, 3
_FAULTS = {
    _NO_ARRAY: "not a JSON array; check --format",
    _NO_ITEM: "not valid JSON (a comma or a bracket is out of place); mend it",
    _MORE_AFTER: "has more after the end of its JSON array; for a value on each line, give --format jsonl or sets",
}


class Items(NamedTuple):
    """Some items of an array. `chunk` has each on one line, and `saved` has them as the file does."""

    chunk: Chunk
    saved: bytes
    ends: Array  # Each item runs in `saved` from past the separator before it to the one at this place.

    def as_saved(self) -> Iterator[bytes]:
        """Each item with the white space before it."""
        starts = [0, *(self.ends[:-1] + 1).tolist()]
        return (self.saved[start:end].rstrip() for start, end in zip(starts, self.ends.tolist(), strict=True))


def json_rows(file: InputFile, selection: Selection, context: Context) -> Iterator[Rows]:
    """A row for each item. If the first is a text or a list, each is the value of a column `text`."""
    chunks: Iterator[Chunk] = (items.chunk for items in array_items(file, selection.options, context.warn))
    if (first := next(chunks, None)) is None:
        return iter(())
    if are_bare := first.text.startswith((b'"', b"[")):
        first, chunks = _as_objects(first), map(_as_objects, chunks)
    return jsonl_rows(Text(first, chunks), selection, context, are_bare)


def _as_objects(chunk: Chunk) -> Chunk:
    return chunk._replace(text=b'{"text":' + chunk.text[:-1].replace(b"\n", b'}\n{"text":') + b"}\n")


def array_items(file: InputFile, options: ReadOptions, warn: Callable[[str], None]) -> Iterator[Items]:
    """Cut the array into its items. Only brackets, quotes and commas are checked here."""
    decoder, state = Decoder(file, options.encoding, warn), np.zeros(8, np.int64)
    state[_LINE] = 1
    saved = flat = b""  # These hold the start of an item that the next block goes on with.
    following = file.read(steering().chunk_bytes)
    while raw := following:
        following = file.read(max(steering().chunk_bytes, len(saved) // 4))
        block, first = decoder.decode(raw, int(state[_LINE]), is_last=not following), int(state[_ITEMS]) + 1
        if state[_DEPTH] == 0 and not state[_CLOSED]:
            saved = b""
        written = np.empty(len(block), np.uint8)
        ends, item_lines = np.empty((2, len(block) // 2 + 1), np.int64)
        size, start = _scan(np.frombuffer(block, np.uint8), state, written, ends, item_lines)
        if state[_FAULT]:
            raise InputError(f"{file.name}, line {state[_LINE]}: {_FAULTS[state[_FAULT]]}")
        count = int(state[_ITEMS]) + 1 - first
        ends = ends[:count] - start + len(saved)
        saved, flat = saved + block[start:], flat + written[:size].tobytes()
        if (ends[0] if count else len(saved) * (not state[_CLOSED])) > lines.MAX_LINE_BYTES:
            limit = f"{lines.MAX_LINE_BYTES >> 20} MiB"
            raise InputError(f"{file.name}: its item {first} is longer than {limit}; split it")
        if count:
            cut, is_last = flat.rindex(b"\n") + 1, bool(state[_CLOSED])
            chunk = Chunk(file.name, first, count, flat[:cut], None, is_last, item_lines[:count].copy())
            yield Items(chunk, saved, ends)
            saved, flat = saved[ends[-1] + 1 :], flat[cut:]
        if state[_CLOSED]:
            saved = b""
    if not state[_CLOSED]:
        raise InputError(f"{file.name}, line {state[_LINE]}: ends inside its JSON array; it may be truncated")


@kernel
def _scan(text: Array, state: Array, written: Array, ends: Array, item_lines: Array) -> tuple[int, int]:
    """Copy the items of a block to `written`, a line each, and fill in their `ends` and first `item_lines`.

    It goes on from `state`, and updates that. It returns the bytes written, and where the array's content starts.
    """
    depth, in_string, escaped = state[_DEPTH], state[_IN_STRING] != 0, state[_ESCAPED] != 0
    line, item_line, size, count, start = state[_LINE], state[_ITEM_LINE], 0, 0, 0
    for at in range(len(text)):
        byte = byte_at(text, at)
        is_break = (byte == NEWLINE) | (byte == _RETURN)
        if in_string:
            in_string, escaped = escaped or byte != _QUOTE, byte == _BACKSLASH and not escaped
            byte = _CONTROL if is_break else byte
        elif is_space(byte):
            line += byte == NEWLINE or (
                is_break and (at + 1 == len(text) or byte_at(text, at + 1) != NEWLINE)
            )
            if item_line == 0:
                continue
            byte = 32 if is_break else byte
        elif depth == 0:
            if byte != _OPEN_LIST or state[_CLOSED]:
                state[_FAULT] = _MORE_AFTER if state[_CLOSED] else _NO_ARRAY
                break
            depth, start = 1, at + 1
            continue
        elif depth == 1 and byte in (COMMA, _CLOSE_LIST, _CLOSE_OBJECT):
            is_empty_array = byte == _CLOSE_LIST and state[_ITEMS] + count == 0
            if byte == _CLOSE_OBJECT or not (item_line or is_empty_array):
                state[_FAULT] = _NO_ITEM
                break
            if byte == _CLOSE_LIST:
                depth, state[_CLOSED] = 0, 1
            if item_line == 0:
                continue
            while size and written[size - 1] == 32:
                size -= 1
            ends[count], item_lines[count] = at, item_line
            byte, item_line, count = NEWLINE, 0, count + 1
        else:
            item_line = item_line or line
            in_string = byte == _QUOTE
            depth += byte in (_OPEN_LIST, _OPEN_OBJECT)
            depth -= byte in (_CLOSE_LIST, _CLOSE_OBJECT)
        written[np.uint64(size)] = byte
        size += 1
    state[_DEPTH], state[_IN_STRING], state[_ESCAPED] = depth, in_string, escaped
    state[_LINE], state[_ITEM_LINE], state[_ITEMS] = line, item_line, state[_ITEMS] + count
    return size, start
