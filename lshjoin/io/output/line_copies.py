"""Copying the chosen lines of text files into one, which has a single encoding and a single kind of line end."""

import codecs
from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from lshjoin.data.scanning import NEWLINE
from lshjoin.io import lines
from lshjoin.io.files import InputFile
from lshjoin.io.output.kept import Kept
from lshjoin.runtime.jit import Array
from lshjoin.runtime.steering import steering
from lshjoin.storage.location import Location

NO_LINES = np.empty(0, np.int64)
_SHORT_BLOCK = 1 << 12


class LineCopy(NamedTuple):
    """What to copy of one file. Its arrays hold ascending line numbers."""

    source: Location
    dropped: Array
    continued: Array = NO_LINES  # The ends of these lines lie inside a value, and so must stay as they are.
    edited: Array = NO_LINES
    # This is given each of those lines in UTF-8, with its number, and returns what to write in its place.
    edit: Callable[[bytes, int], bytes] = lambda line, number: line
    added_text: str = ""  # This has all the characters outside ASCII that `edit` may add.


def write_lines(kept: Kept, copies: Sequence[LineCopy], output: IO[bytes]) -> None:
    """Write the lines that `copies` select. Only the first file's byte-order mark and skipped rows are kept.

    Lines are copied byte for byte, unless a file differs from the first in its line ends or its encoding.
    """
    writer = _Writer(kept, copies, output)
    for place in range(len(copies)):
        writer.copy(place)


class _Writer:
    """Writes the copies. It picks the encoding at the first character outside ASCII, to avoid reading files twice."""

    def __init__(self, kept: Kept, copies: Sequence[LineCopy], output: IO[bytes]) -> None:
        self._kept, self._copies, self._output = kept, copies, output
        self._encoding: str | None = None
        self._line_end = b""
        self._has_started = self._is_line_open = False

    def copy(self, place: int) -> None:
        """Write the lines of the copy at this place."""
        copy, options = self._copies[place], self._kept.options
        with InputFile(copy.source) as file:
            if not file.start:
                return
            mark, encoding = lines.declared_encoding(file.start, options.encoding)
            if encoding:
                self._settle(encoding, place)
            if not self._has_started:
                self._output.write(mark)
            elif options.skip_rows:
                copy = copy._replace(dropped=np.union1d(np.arange(1, options.skip_rows + 1), copy.dropped))
            self._has_started = True
            is_alone = len(self._copies) == 1 and not len(copy.edited)
            number, line_end = 1, b""
            blocks = ((block, _line_ends(block)) for block in _line_blocks(file, len(mark), encoding))
            for block, ends in blocks if file.content else self._kept.context.ahead(blocks):
                if not (encoding or is_alone) and (encoding := _guessed_encoding(block)):
                    self._settle(encoding, place)
                block_encoding = "utf-8" if _is_wide(encoding) else encoding or "utf-8"
                if len(copy.edited):
                    block, block_encoding = _converted(block, block_encoding, "utf-8"), "utf-8"
                    ends = _line_ends(block)
                line_end = line_end or _first_line_end(block, ends, number, copy.continued)
                self._line_end = self._line_end or line_end
                if line_end not in (b"", self._line_end):
                    block, ends = _with_line_end(block, number, copy.continued, self._line_end)
                parts = [part for part in _kept_parts(block, ends, number, copy) if len(part)]
                if not copy.added_text.isascii() and not self._encoding:
                    self._settle(_encoding_of(copy.source, None) or "utf-8", place)
                self._write(parts, block_encoding)
                number += len(ends)
        if encoding not in (None, self._encoding):
            self._kept.context.warn(
                f"the kept records are written in {self._encoding}, although {copy.source} is in "
                f"{encoding}, since one file can have only one encoding"
            )

    def _settle(self, encoding: str, place: int) -> None:
        """Set the output's encoding, once: to that of the file at `place` if the rest fits it, and else to UTF-8."""
        if self._encoding:
            return
        rest, stated = self._copies[place:], self._kept.options.encoding
        if encoding.startswith("utf-"):
            suits = not (self._has_started and _is_wide(encoding))
        else:
            texts = (copy.added_text for copy in rest)
            suits = all(text.encode(encoding, "ignore").decode(encoding) == text for text in texts)
            suits = suits and all(_encoding_of(copy.source, stated) in (None, encoding) for copy in rest[1:])
        self._encoding = encoding if suits else "utf-8"

    def _write(self, parts: list[bytes | memoryview], encoding: str) -> None:
        if not parts:
            return
        if self._is_line_open:  # The previous file's last line had no end.
            self._line_end = self._line_end or b"\n"
            parts.insert(0, self._line_end)
        self._is_line_open = parts[-1][-1] not in b"\r\n"
        if self._encoding in (None, encoding):
            self._output.writelines(parts)
        else:
            self._output.write(_converted(b"".join(parts), encoding, self._encoding))


def _encoding_of(source: Location, stated: str | None) -> str | None:
    """The encoding that a file has been read in; None for plain ASCII."""
    with InputFile(source) as file:
        if not file.start:
            return None
        declared = lines.declared_encoding(file.start, stated)[1]
        return declared or next(filter(None, map(_guessed_encoding, _line_blocks(file, 0, None))), None)


def _guessed_encoding(block: bytes) -> str | None:
    """The encoding of whole lines that declare none: UTF-8 or Windows-1252, as in the reader. None for ASCII."""
    if block.isascii():
        return None
    try:
        block.decode()
    except UnicodeError:
        return lines.WESTERN
    return "utf-8"


def _is_wide(encoding: str | None) -> bool:
    """Whether a line feed is anything but its one byte of ASCII, as in UTF-16."""
    return encoding is not None and "\n".encode(encoding) != b"\n"


def _converted(text: bytes, source: str, target: str) -> bytes:
    if source == target:
        return text
    return text.decode(source, lines.LATIN_1_FALLBACK).encode(target, lines.LATIN_1_FALLBACK)


def _among(numbers: Array, first: int, count: int) -> list[int]:
    """Those of the ascending line `numbers` that lie in `range(first, first + count)`."""
    if not len(numbers):
        return []
    return list(numbers[slice(*numbers.searchsorted((first, first + count)))].tolist())


def _line_ends(block: bytes) -> Array:
    """Where each line of a block ends, with its own ending."""
    if len(block) < _SHORT_BLOCK or b"\r" in block:
        return np.cumsum(list(map(len, block.splitlines(keepends=True))), dtype=np.int64)
    return np.append(np.flatnonzero(np.frombuffer(block, np.uint8)[:-1] == NEWLINE) + 1, len(block))


def _first_line_end(block: bytes, ends: Array, first: int, continued: Array) -> bytes:
    """The first line end of a block that is not part of a value; empty if it has none."""
    inside = set(_among(continued, first, len(ends)))
    for place in range(len(ends)):
        if first + place not in inside:
            line = block[ends[place - 1] if place else 0 : ends[place]]
            return line[len(line.rstrip(b"\r\n")) :]
    return b""


def _with_line_end(block: bytes, first: int, continued: Array, line_end: bytes) -> tuple[bytes, Array]:
    """The block with this end for each line that is not `continued`, and where its lines then end."""
    saved = block.splitlines(keepends=True)
    inside = set(_among(continued, first, len(saved)))
    changed = [
        line if number in inside else line.rstrip(b"\r\n") + line_end
        for number, line in enumerate(saved, first)
    ]
    return b"".join(changed), np.cumsum(list(map(len, changed)), dtype=np.int64)


def _kept_parts(block: bytes, ends: Array, first: int, copy: LineCopy) -> Iterator[bytes | memoryview]:
    """What to write of a block whose lines have these `ends`, and start with the line `first`."""
    dropped, view, done = set(_among(copy.dropped, first, len(ends))), memoryview(block), 0
    changed = sorted(dropped.union(_among(copy.edited, first, len(ends))))
    edges = [0, *ends.tolist()] if changed else []
    for number in changed:
        start, stop = edges[number - first], edges[number - first + 1]
        yield view[done:start]
        if number not in dropped:
            yield copy.edit(block[start:stop], number)
        done = stop
    yield view[done:]


def _line_blocks(file: InputFile, mark_bytes: int, encoding: str | None) -> Iterator[bytes]:
    """Blocks of whole lines with their own endings; those of a wide encoding as UTF-8, which converts back exactly."""
    decoder = codecs.getincrementaldecoder(encoding)() if encoding and _is_wide(encoding) else None
    held = b""
    while block := file.read(max(steering().chunk_bytes, len(held))):
        block, mark_bytes = block[mark_bytes:], 0
        block = decoder.decode(block).encode() if decoder else block
        # The last line may go on in the next block, if only with the line feed after its carriage return.
        end = block.rfind(b"\n") + 1
        end = max(end, block.rfind(b"\r", end, len(block) - 1) + 1)
        if end:
            yield b"".join((held, memoryview(block)[:end]))
        held = block[end:] if end else held + block
    yield held
