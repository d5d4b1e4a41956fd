"""The `sets` format: a line of tokens, split at white space and taken as typed."""

import re
from collections.abc import Iterator

import numpy as np

from lshjoin.data.batch import Batch, count_tokens
from lshjoin.data.keys import is_plain_number, number_key, text_key
from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import NEWLINE, PADDING, byte_at, is_space, scan_digits, white_space
from lshjoin.io.lines import Chunk, Text
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel, signed
from lshjoin.runtime.simd import lowest_bit, popcount

_SPMF_HEADER = re.compile(rb"(?:@(?:CONVERTED_FROM_\w+|ITEM=-?\d+=.*)[ \t]*\n)*")


def read_sets(text: Text, options: ReadOptions, context: Context) -> Iterator[Batch]:
    """A record for each line, blank ones included, but none for the `@` header of SPMF."""
    if options.tokens:
        return context.map_parts(lambda chunk: _parse_text(chunk, options), text.chunks(), Chunk.size)
    is_start = text.piece is None or text.piece.start == 0
    return context.map_parts(
        _parse_sets, _without_header(text.pieces()) if is_start else text.pieces(), Chunk.size
    )


def _without_header(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    for chunk in chunks:
        header = _SPMF_HEADER.match(chunk.text)
        chunk = chunk.after(header[0].count(b"\n") if header else 0)
        if chunk.lines:
            yield chunk
            break
    yield from chunks


def _places(chunk: Chunk) -> SourceLocations:
    return SourceLocations(chunk.name, "line", range(chunk.first_line, chunk.first_line + chunk.lines))


def _parse_text(chunk: Chunk, options: ReadOptions) -> Batch:
    from lshjoin.io.tokenise import tokenise_spans  # its tables take longer than reading a small file

    text = np.frombuffer(chunk.text, np.uint8)
    return tokenise_spans(
        text, np.concatenate(([0], np.flatnonzero(text == NEWLINE) + 1)), options, _places(chunk)
    )


def _parse_sets(chunk: Chunk) -> Batch:
    offsets, keys = np.zeros(chunk.lines + 1, np.int64), np.empty(len(chunk.text) // 2, np.uint64)
    if _split_tokens(chunk.padded(), offsets, keys):
        return Batch(offsets, keys[: offsets[-1]], None, _places(chunk))
    return count_tokens(offsets, keys[: offsets[-1]], _places(chunk))


@kernel
def _split_tokens(text: Array, offsets: Array, keys: Array) -> bool:
    """Write `offsets` and `keys`. Returns whether every line held rising numbers, so that none repeats.

    Masks of 64 bytes give the tokens' starts, so no token waits for the end of the one before.
    """
    count, line, rising = np.uint64(0), 1, True
    least, after_space, one = np.uint64(0), np.uint64(1), np.uint64(1)
    for first in range(0, len(text) - PADDING, PADDING):
        spaces, newlines = white_space(text, first)
        starts, after_space = ~spaces & (spaces << one | after_space), spaces >> np.uint64(63)
        while newlines and line < len(offsets):
            offsets[line] = signed(count) + popcount(starts & (newlines - one) & ~newlines)
            line, newlines = line + 1, newlines & newlines - one
        while starts:
            start, starts = first + lowest_bit(starts), starts & starts - one
            number, end = scan_digits(text, start)
            if is_space(byte_at(text, end)) & is_plain_number(text, start, end):
                keys[count] = number_key(number)
                rising &= bool(number >= least) | (byte_at(text, max(start - 1, 0)) == NEWLINE)
                least = number + one
            else:
                while not is_space(byte_at(text, end)):
                    end += 1
                keys[count], rising = text_key(text, start, end), False
            count += one
    return rising
