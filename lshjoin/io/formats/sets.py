"""The `sets` format: a record on each line. As a rule it holds tokens, split at white space and taken as typed."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, TokenBatch, count_tokens
from lshjoin.data.keys import is_plain_number, number_key, text_key
from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import NEWLINE, PADDING, byte_at, is_space, scan_digits, white_space
from lshjoin.io.lines import Chunk, Text
from lshjoin.io.parts import Part, Value, form_of
from lshjoin.io.values.reading import Reading
from lshjoin.options.table import ReadOptions
from lshjoin.options.value_types import spellings_of
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel, signed
from lshjoin.runtime.simd import lowest_bit, popcount

_SPMF_HEADER = re.compile(rb"(?:@(?:CONVERTED_FROM_\w+|ITEM=-?\d+=.*)[ \t]*\n)*")


@dataclass
class Lines(Part):
    """Lines, each of which is one record. `text` ends in a line feed."""

    locations: SourceLocations
    text: bytes
    options: ReadOptions
    subject: str = "lines"
    storage = "lines"
    merge_key = "lines"

    @property
    def size(self) -> int:
        return len(self.text)

    def values(self) -> Iterator[tuple[int, object]]:
        for index, line in enumerate(io.BytesIO(self.text)):
            if value := line.decode(errors="replace").strip():
                yield index, value

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        locations = SourceLocations.joined([part.locations for part in parts])
        return cls(locations, b"".join(part.text for part in parts), parts[0].options)

    def batch(self, reading: Reading) -> Batch:
        if reading.kind == "tokens":
            return self._tokens()
        text = np.frombuffer(self.text, np.uint8)
        bounds = np.concatenate(([0], np.flatnonzero(text == NEWLINE) + 1))
        # These imports take longer than reading a small file of tokens does.
        if reading.kind == "text":
            from lshjoin.io.tokenise import tokenise_spans

            return tokenise_spans(text, bounds, self.options, self.locations, are_lines=True)
        from lshjoin.io.values.decode import decode

        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(self.text)]
        lines = pa.Array.from_buffers(pa.large_string(), len(bounds) - 1, buffers)
        return decode(lines, reading, self.locations, self.options)

    def originals(self, rows: Sequence[int], reading: Reading) -> list[list[Value]]:
        lines = self.text.split(b"\n")
        return [[Value("", lines[row].decode(errors="replace"), form_of(reading))] for row in rows]

    def _tokens(self) -> Batch:
        offsets = np.zeros(len(self.locations.numbers) + 1, np.int64)
        keys = np.empty(len(self.text) // 2, np.uint64)
        if _split_tokens(np.frombuffer(self.text + b"\n" * PADDING, np.uint8), offsets, keys):
            return TokenBatch(offsets, keys[: offsets[-1]], locations=self.locations)
        return count_tokens(offsets, keys[: offsets[-1]], self.locations)


def read_sets(text: Text, options: ReadOptions, context: Context) -> Iterator[Lines]:
    """A record for each line, blank ones included, but none for the `@` header of SPMF."""
    if options.text_flag or options.stated_kind == "text":
        chunks = text.chunks()
    elif text.piece is None or text.piece.start == 0:
        chunks = _without_header(text.pieces())
    else:
        chunks = text.pieces()
    return (Lines(chunk.locations(), _without_missing(chunk.text, options), options) for chunk in chunks)


def _without_missing(lines: bytes, options: ReadOptions) -> bytes:
    """Blank each line that is one of the values of `--missing`."""
    if not options.missing:
        return lines
    missing = set(spellings_of(options.missing))
    return "\n".join("" if line.strip() in missing else line for line in lines.decode().split("\n")).encode()


def _without_header(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    for chunk in chunks:
        header = _SPMF_HEADER.match(chunk.text)
        if header and header[0]:
            chunk = chunk.after(header[0].count(b"\n"))
        if chunk.lines:
            yield chunk
            break
    yield from chunks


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
