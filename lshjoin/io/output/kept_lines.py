"""Copying the kept records of formats that are made of lines. Each line is copied byte for byte."""

import codecs
import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import span_items
from lshjoin.data.keys import value_keys
from lshjoin.data.scanning import NEWLINE
from lshjoin.errors import InputError
from lshjoin.io import lines
from lshjoin.io.files import FilePath, InputFile, name_of
from lshjoin.io.folders import partitions_of
from lshjoin.io.output.kept import Kept, KeptInFile
from lshjoin.runtime.jit import Array

_NO_LINES = np.empty(0, np.int64)
_SHORT_BLOCK = 1 << 12


class _Copy(NamedTuple):
    """What to copy of one file."""

    source: FilePath
    dropped: Array  # These are the numbers of the lines to leave out, ascending.
    extended: Array = _NO_LINES  # These lines end a record or a header, and `extend` adds columns to them.
    extend: Callable[[bytes, int], bytes] = lambda line, number: line


def copy_lines(kept: Kept, output: IO[bytes]) -> None:
    """Copy every line but those of the dropped records."""
    _write(kept, [_Copy(file.source, _dropped_lines(file)) for file in kept.by_file()], output)


def copy_jsonl(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept objects, each with any columns that its folders name."""

    def copy(file: KeptInFile) -> _Copy:
        if not (partitions := partitions_of(file.source)):
            return _Copy(file.source, _dropped_lines(file))
        add = member_adder(partitions)
        return _Copy(
            file.source, _dropped_lines(file), np.asarray(file.locations.numbers), lambda line, _: add(line)
        )

    _write(kept, list(map(copy, kept.by_file())), output)


def member_adder(partitions: dict[str, pa.Scalar]) -> Callable[[bytes], bytes]:
    """A function that adds these keys to the text of a JSON object, unless it has them. Any other text stays."""
    members = {name: json.dumps({name: value.as_py()})[1:-1].encode() for name, value in partitions.items()}

    def add(text: bytes) -> bytes:
        try:
            value = json.loads(text.decode(errors="replace").lstrip("\ufeff"))
        except (ValueError, RecursionError):
            return text
        if not isinstance(value, dict):
            return text
        taken = {key.strip().casefold() for key in value}
        added = b"".join(b", " + member for name, member in members.items() if name.casefold() not in taken)
        start, _, end = text.rpartition(b"}")
        return start.rstrip() + (added if value else added[2:]) + b"}" + end if added else text

    return add


def copy_csv(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept rows under the first file's header, each with any columns that its folders name."""
    from lshjoin.io.formats.delimited import find_dialect
    from lshjoin.io.formats.selection import Selection, own_partitions

    if len(kept.sources) == 1 and not partitions_of(kept.sources[0]):
        copy_lines(kept, output)
        return
    copies: list[_Copy] = []
    headers: list[Hashable] = []
    known: list[bytes] = []  # This has the previous file's first line, if that was its header.
    for file in kept.by_file():
        with kept.text_of(file.source) as text:
            if not text.sample(1):
                continue
            if not (known and text.first.text.startswith(known[0])):
                dialect = find_dialect(text, Selection(kept.options))
                known = [text.first.text[: text.first.text.index(b"\n") + 1]] * (dialect.lines_above == 1)
            header_line = text.first.first_line - 1 + dialect.lines_above
        added = own_partitions(partitions_of(file.source), dialect.names)
        headers.append((dialect.delimiter, *dialect.names, *added))
        above = np.arange(1, header_line + 1) if copies else _NO_LINES
        copy = _Copy(file.source, np.concatenate((above, _dropped_lines(file))))
        if added:
            header = [] if kept.options.no_header else [header_line]
            ends = file.locations.numbers if file.locations.last_lines is None else file.locations.last_lines
            extend = _cell_adder(added, dialect.delimiter, header)
            copy = copy._replace(extended=np.concatenate((header, ends)).astype(np.int64), extend=extend)
        copies.append(copy)
    _check_alike(copies, headers)
    _write(kept, copies, output)


def _cell_adder(
    added: dict[str, pa.Scalar], delimiter: str, header: Sequence[int]
) -> Callable[[bytes, int], bytes]:
    """A function that appends the `added` values to a line, or their names to the `header` line."""

    def cells(values: Sequence[object]) -> bytes:
        texts = ("" if value is None else str(value) for value in values)
        quoted = (
            '"' + own.replace('"', '""') + '"' if set(own) & set(f'{delimiter}"\r\n') else own
            for own in texts
        )
        return "".join(delimiter + own for own in quoted).encode()

    names, values = cells(list(added)), cells([value.as_py() for value in added.values()])

    def extend(line: bytes, number: int) -> bytes:
        content = line.rstrip(b"\r\n")
        return content + (names if number in header else values) + line[len(content) :]

    return extend


def copy_fps(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept fingerprints under the first file's header."""
    copies: list[_Copy] = []
    for file in kept.by_file():
        if len(file.keep) or not copies:
            above = np.arange(1, file.locations.numbers[0]) if copies else _NO_LINES
            copies.append(_Copy(file.source, np.concatenate((above, _dropped_lines(file)))))
    _write(kept, copies, output)


def copy_edges(kept: Kept, output: IO[bytes]) -> None:
    """Copy every line but the edges from a dropped node and, in an undirected graph, those to one."""
    from lshjoin.io.formats.edges import parse_edges

    ids, copies = kept.labels.ids, []
    nodes = (
        np.empty(0, np.uint64)
        if ids is None
        else np.sort(value_keys(ids.take(pa.array(np.flatnonzero(~kept.keep)))))
    )
    for source in kept.sources:
        dropped = [_NO_LINES]
        with kept.text_of(source) as text:
            for edges in parse_edges(text, kept.options, kept.context):
                ends = edges.ends.keys.reshape(-1, 2)[:, : 2 if kept.options.undirected else 1]
                is_dropped = np.searchsorted(nodes, ends, "right") > np.searchsorted(nodes, ends)
                dropped.append(edges.lines[is_dropped.any(axis=1)])
        copies.append(_Copy(source, np.concatenate(dropped)))
    _write(kept, copies, output)


def _dropped_lines(file: KeptInFile) -> Array:
    if file.keep.all():
        return _NO_LINES
    firsts, last_lines = np.asarray(file.locations.numbers)[~file.keep], file.locations.last_lines
    return firsts if last_lines is None else span_items(firsts, last_lines[~file.keep] - firsts + 1)


def _check_alike(copies: Sequence[_Copy], traits: Sequence[Hashable]) -> None:
    for copy, trait in zip(copies, traits, strict=True):
        if trait != traits[0]:
            raise _unlike(copy.source)


def _unlike(source: FilePath) -> InputError:
    return InputError(
        f"{name_of(source)}: its header or encoding is not the first file's; use --clusters alone"
    )


def _write(kept: Kept, copies: Sequence[_Copy], output: IO[bytes]) -> None:
    """Write what `copies` say, with the byte-order mark of the first file only."""
    encodings: set[str | None] = set()
    unended = b""
    for copy in copies:
        with InputFile(copy.source) as file:
            if not file.start:
                continue
            mark, wide = _mark_and_wide_encoding(file, kept.options.encoding)
            if not encodings:
                output.write(mark)
            encodings.add(wide)
            if len(encodings) > 1:
                raise _unlike(copy.source)
            number = 1
            for block in _line_blocks(file, len(mark), wide):
                ends = _line_ends(block)
                if parts := [part for part in _kept_parts(block, ends, number, copy) if len(part)]:
                    parts, unended = [unended, *parts], b"" if parts[-1][-1] in b"\r\n" else b"\n"
                    output.writelines([b"".join(parts).decode().encode(wide)] if wide else parts)
                number += len(ends)


def _line_ends(block: bytes) -> Array:
    """Where each line of a block ends, with its own ending."""
    if len(block) < _SHORT_BLOCK or b"\r" in block:
        return np.cumsum(list(map(len, block.splitlines(keepends=True))), dtype=np.int64)
    return np.append(np.flatnonzero(np.frombuffer(block, np.uint8)[:-1] == NEWLINE) + 1, len(block))


def _kept_parts(block: bytes, ends: Array, first: int, copy: _Copy) -> Iterator[bytes | memoryview]:
    """What to write of a block whose lines have these `ends`, and start with the line `first`."""

    def in_block(numbers: Array) -> list[int]:
        if not len(numbers):
            return []
        return list(numbers[slice(*numbers.searchsorted((first, first + len(ends))))].tolist())

    dropped, view, done = set(in_block(copy.dropped)), memoryview(block), 0
    changed = sorted(dropped.union(in_block(copy.extended)))
    edges = [0, *ends.tolist()] if changed else []
    for number in changed:
        start, stop = edges[number - first], edges[number - first + 1]
        yield view[done:start]
        if number not in dropped:
            yield copy.extend(block[start:stop], number)
        done = stop
    yield view[done:]


def _mark_and_wide_encoding(file: InputFile, stated: str | None) -> tuple[bytes, str | None]:
    """The file's byte-order mark, and its encoding if that is UTF-16 or UTF-32, in which a line feed is no one byte."""
    mark, marked = lines.marked_encoding(file.start)
    name = codecs.lookup(marked or stated or "utf-8").name
    if name in ("utf-16", "utf-32"):
        name += "-le" if file.start[:1] != b"\0" else "-be"
    return mark, name if name.startswith(("utf-16", "utf-32")) else None


def _line_blocks(file: InputFile, mark_bytes: int, wide: str | None) -> Iterator[bytes]:
    """Blocks of whole lines with their own endings; those of UTF-16 or UTF-32 as UTF-8, which converts back exactly."""
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    held = b""
    while block := file.read(max(lines.CHUNK_BYTES, len(held))):
        block, mark_bytes = block[mark_bytes:], 0
        block = decoder.decode(block).encode() if decoder else block
        # The last line may go on in the next block, if only with the line feed after its carriage return.
        end = block.rfind(b"\n") + 1
        end = max(end, block.rfind(b"\r", end, len(block) - 1) + 1)
        if end:
            yield b"".join((held, memoryview(block)[:end]))
        held = block[end:] if end else held + block
    yield held
