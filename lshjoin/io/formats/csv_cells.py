"""Splitting chunks of CSV into cells, on any thread.

The kernel takes only whole, sound rows of the header's width. It leaves any other chunk to Python's parser, which can
name the line at fault, and whose rules it follows.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import NEWLINE, PADDING, byte_at
from lshjoin.io.lines import Chunk, chunk_of
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import equal_mask, load, lowest_bit, splat, store

_QUOTE, _RETURN = b'"\r'
_LANES = 32
_UNSOUND = -1
# A byte shows that a cell is not blank if it is part of no white space in UTF-8. None lies past U+3000.
_IS_SURELY_FILLED = np.ones(256, np.bool_)
_IS_SURELY_FILLED[list("".join(filter(str.isspace, map(chr, range(0x3001)))).encode())] = False


class _Cells(NamedTuple):
    """Where the wanted cells of each row lie in the text, with any quotes around them."""

    slots: Array  # int64 by column: its place among the wanted ones, or -1
    starts: Array  # int64 by slot and row
    stops: Array
    last_lines: Array  # int64 by row, counted from 0


def split_cells(
    chunk: Chunk, delimiter: str, is_quoted: bool, width: int, wanted: Sequence[int]
) -> tuple[SourceLocations, dict[int, pa.Array]] | None:
    """The places of a chunk's rows, and each `wanted` column by its number. None if the chunk is not sound."""
    saved, wanted = chunk.as_saved or chunk.text, sorted(set(wanted))
    most_rows = min(chunk.lines, len(saved) // width + 1)
    if not delimiter.isascii() or ord(delimiter) in (_QUOTE, _RETURN, NEWLINE):
        return None
    slots = np.full(width, -1)
    slots[wanted] = np.arange(len(wanted))
    starts, stops = np.empty((2, len(wanted), most_rows), np.int64)
    cells = _Cells(slots, starts, stops, np.empty(most_rows, np.int64))
    text = np.frombuffer(saved + b"\0" * PADDING, np.uint8)
    if (rows := _find_cells(text, len(saved), ord(delimiter), is_quoted, cells)) == _UNSOUND:
        return None
    columns = {}
    for slot, column in enumerate(wanted):
        spans = starts[slot, :rows], stops[slot, :rows]
        offsets = np.empty(rows + 1, np.int64)
        content = np.empty(int(spans[1].sum() - spans[0].sum()) + _LANES, np.uint8)
        _copy_cells(text, *spans, is_quoted, offsets, content)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(content[: offsets[-1]])]
        columns[column] = pa.Array.from_buffers(pa.large_string(), rows, buffers)
    if rows == chunk.lines:
        return chunk.locations(), columns
    lasts = chunk.first_line + cells.last_lines[:rows]
    return SourceLocations(chunk.name, "line", np.append(chunk.first_line, lasts[:-1] + 1), lasts), columns


def cut_between_rows(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The same lines, in chunks that end after an even number of quotes where they can, and so outside any field.

    A stray quote misleads this. That costs only time, since `split_cells` refuses a chunk that ends inside a field.
    """
    carried, first_line = b"", 0
    for chunk in chunks:
        saved = chunk.as_saved or chunk.text
        if carried:
            saved, carried = carried + saved, b""
            chunk = chunk_of(chunk.name, first_line, saved, chunk.is_last)
        text = np.frombuffer(saved, np.uint8)
        if not chunk.is_last and b'"' in saved and np.count_nonzero(is_quote := text == _QUOTE) % 2:
            ends = np.flatnonzero(text == NEWLINE)
            outside = ends[np.searchsorted(np.flatnonzero(is_quote), ends) % 2 == 0]
            if len(outside) and (cut := outside[-1] + 1) > len(saved) // 2:
                chunk, carried = chunk_of(chunk.name, chunk.first_line, saved[:cut], False), saved[cut:]
                first_line = chunk.first_line + chunk.lines
        yield chunk
    if carried:
        yield chunk_of(chunk.name, first_line, carried, True)


@helper
def _next_mark(text: Array, at: int, mark: int) -> int:
    """The place of the first `mark` or line end from `at` on. A line end must follow."""
    while True:
        block = load(text, at, _LANES)
        found = equal_mask(block, splat(np.uint8(mark), _LANES)) | equal_mask(
            block, splat(np.uint8(NEWLINE), _LANES)
        )
        found |= equal_mask(block, splat(np.uint8(_RETURN), _LANES))
        if found:
            return at + lowest_bit(found)
        at += _LANES


@helper
def _past_line_end(text: Array, at: int) -> int:
    return at + 1 + ((byte_at(text, at) == _RETURN) & (byte_at(text, at + 1) == NEWLINE))


@helper
def _is_filled(text: Array, start: int, stop: int) -> bool:
    """Whether these bytes surely hold more than white space."""
    while start < stop and not _IS_SURELY_FILLED[byte_at(text, start)]:
        start += 1
    return start < stop


@kernel
def _find_cells(text: Array, size: int, delimiter: int, is_quoted: bool, cells: _Cells) -> int:
    """Write `cells` for `size` bytes of whole lines, and return the number of rows, or else `_UNSOUND`."""
    at = line = row = 0
    while at < size:
        if row == len(cells.last_lines):
            return _UNSOUND
        is_filled = False
        for column in range(len(cells.slots)):
            start = at
            has_quotes = is_quoted and byte_at(text, at) == _QUOTE
            while has_quotes and byte_at(text, at) == _QUOTE:
                # A doubled quote ends one stretch and starts the next.
                at = _next_mark(text, at + 1, _QUOTE)
                while byte_at(text, at) != _QUOTE:
                    at, line = _past_line_end(text, at), line + 1
                    if at == size:
                        return _UNSOUND
                    at = _next_mark(text, at, _QUOTE)
                at += 1
            if not has_quotes:
                at = _next_mark(text, at, delimiter)
            is_filled = is_filled or _is_filled(text, start + has_quotes, at - has_quotes)
            slot = cells.slots[column]
            if slot >= 0:
                cells.starts[slot, row], cells.stops[slot, row] = start, at
            is_line_end = byte_at(text, at) == NEWLINE or byte_at(text, at) == _RETURN
            if not (is_line_end if column == len(cells.slots) - 1 else byte_at(text, at) == delimiter):
                return _UNSOUND
            at = _past_line_end(text, at)
        if not is_filled:
            return _UNSOUND
        cells.last_lines[row] = line
        row, line = row + 1, line + 1
    return row


@kernel
def _copy_cells(
    text: Array, starts: Array, stops: Array, is_quoted: bool, offsets: Array, content: Array
) -> None:
    """Write these cells without their quoting to `content`, which has `_LANES` spare bytes, and write `offsets`."""
    size = offsets[0] = 0
    for row in range(len(starts)):
        has_quotes = is_quoted and byte_at(text, starts[row]) == _QUOTE
        at, stop = starts[row] + has_quotes, stops[row] - has_quotes
        while at < stop:
            block, length = load(text, at, _LANES), min(stop - at, _LANES)
            store(content, size, block)
            quotes = equal_mask(block, splat(np.uint8(_QUOTE), _LANES))
            if has_quotes and quotes and lowest_bit(quotes) < length:
                length, at = lowest_bit(quotes) + 1, at + 1  # Only the first of a doubled quote is kept.
            at, size = at + length, size + length
        offsets[row + 1] = size
