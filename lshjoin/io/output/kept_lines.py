"""Copying the kept records of formats that have one on each line."""

import itertools
import json
from collections.abc import Callable, Mapping
from typing import IO

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import span_items
from lshjoin.data.keys import value_keys
from lshjoin.data.model import number_array
from lshjoin.data.vocabulary import UNKNOWN, Vocabulary
from lshjoin.io.output.kept import Kept, KeptInFile, unlike_error
from lshjoin.io.output.line_copies import NO_LINES, LineCopy, write_lines
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location


def copy_lines(kept: Kept, output: IO[bytes]) -> None:
    """Copy every line but those of the dropped records."""
    write_lines(kept, [LineCopy(file.source, dropped_lines(file)) for file in kept.by_file()], output)


def copy_sets(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept lines. SPMF `@` headers must agree and are written once, as a later one would read as records."""
    files, copies = list(kept.by_file()), list[LineCopy]()
    first = next((file for file in files if len(file.keep)), files[0])
    for file in files:
        if file is not first and _header_length(kept, file):
            if _header(kept, file) != _header(kept, first):
                raise unlike_error(file.source, "its `@` header is not the first file's")
            copies.append(_without_header(file))
        else:
            copies.append(LineCopy(file.source, dropped_lines(file)))
    write_lines(kept, copies, output)


def copy_jsonl(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept objects, each with any columns that its folders name."""

    def copy(file: KeptInFile) -> LineCopy:
        if not (partitions := file.source.partitions):
            return LineCopy(file.source, dropped_lines(file))
        add, numbers = member_adder(partitions), number_array(file.locations.numbers)
        return LineCopy(file.source, dropped_lines(file), edited=numbers, edit=lambda line, _: add(line))

    write_lines(kept, list(map(copy, kept.by_file())), output)


def member_adder(partitions: Mapping[str, pa.Scalar]) -> Callable[[bytes], bytes]:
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


def copy_fps(kept: Kept, output: IO[bytes]) -> None:
    """Copy the kept fingerprints under the header of the first file that has any. All must state the same type."""
    from lshjoin.io.formats.fps import stated_type

    files = list(kept.by_file())
    files = [file for file in files if len(file.keep)] or files[:1]
    types: dict[str, Location] = {}
    for file in files if len(files) > 1 else ():
        for stated in filter(None, map(stated_type, _header(kept, file))):
            types.setdefault(stated, file.source)
        if len(types) > 1:
            (first, first_source), (other, _), *_ = types.items()
            raise unlike_error(file.source, f"has #type={other}, but {first_source} has {first}")
    copies = [LineCopy(files[0].source, dropped_lines(files[0])), *map(_without_header, files[1:])]
    write_lines(kept, copies, output)


def copy_edges(kept: Kept, output: IO[bytes]) -> None:
    """Copy every line but the edges from a dropped node and, in an undirected graph, those to one."""
    from lshjoin.io.formats.edges import parse_edges

    ids, copies, dropped_nodes = kept.labels.ids, [], Vocabulary()
    if ids is not None:
        dropped_nodes.number(value_keys(ids.take(pa.array(np.flatnonzero(~kept.keep)))))
    for source in kept.sources:
        dropped = [NO_LINES]
        with kept.text_of(source) as text:
            for edges in parse_edges(text, kept.options, kept.context, dropped_nodes):
                ends = edges.nodes.reshape(-1, 2)[:, : 2 if kept.options.undirected else 1]
                dropped.append(edges.lines[(ends != UNKNOWN).any(axis=1)])
        copies.append(LineCopy(source, np.concatenate(dropped)))
    write_lines(kept, copies, output)


def dropped_lines(file: KeptInFile) -> Array:
    """The numbers of all lines of a file's dropped records."""
    if file.keep.all():
        return NO_LINES
    firsts, last_lines = number_array(file.locations.numbers)[~file.keep], file.locations.last_lines
    return firsts if last_lines is None else span_items(firsts, last_lines[~file.keep] - firsts + 1)


def _without_header(file: KeptInFile) -> LineCopy:
    """A copy of the file's kept lines, from its first record on."""
    header = np.arange(1, file.locations.numbers[0])
    return LineCopy(file.source, np.concatenate((header, dropped_lines(file))))


def _header_length(kept: Kept, file: KeptInFile) -> int:
    """The number of lines before a file's first record, apart from those that `--skip-rows` leaves out."""
    return int(file.locations.numbers[0]) - 1 - kept.options.skip_rows if len(file.keep) else 0


def _header(kept: Kept, file: KeptInFile) -> list[bytes]:
    with kept.text_of(file.source) as text:
        lines = (line for chunk in text.chunks() for line in chunk.text.splitlines())
        return list(itertools.islice(lines, _header_length(kept, file)))
