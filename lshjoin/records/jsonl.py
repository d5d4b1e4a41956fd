"""JSON Lines: an object on each line. The first one names the columns."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.lines import Chunk, refuse_unless_skipping
from lshjoin.records.options import ReadOptions
from lshjoin.records.tables import Rows, choose_columns


def jsonl_rows(chunks: Iterator[Chunk], options: ReadOptions) -> Iterator[Rows]:
    """A row for each line that is not blank."""
    content: list[str] = []
    labels: dict[str, str] = {}
    numbers: list[int] = []
    objects: list[dict[str, Any] | None] = []
    for chunk in chunks:
        for number, line in enumerate(chunk.text.split(b"\n"), chunk.first_line):
            if not line.strip():
                continue
            row = _parse_object(line)
            if row is None:
                refuse_unless_skipping(chunk.name, number, "not a JSON object; mend it", options)
            elif not content:
                textual = [name for name, value in row.items() if isinstance(value, str | list)]
                content, labels = choose_columns(chunk.name, list(row), textual, options)
            numbers.append(number)
            objects.append(row)
        if content and objects:
            columns = {name: _column(chunk, objects, name) for name in {*content, *labels.values()}}
            bad = tuple(at for at, row in enumerate(objects) if row is None)
            yield Rows(
                f"{chunk.name}, line",
                numbers,
                [columns[n] for n in content],
                {key: columns[n] for key, n in labels.items()},
                bad,
            )
            numbers, objects = [], []
    if objects:
        raise InputError(f"{chunk.name}: no line is a JSON object; check --format")


def _parse_object(line: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(line.decode())
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _column(chunk: Chunk, objects: list[dict[str, Any] | None], name: str) -> pa.Array:
    values = [row.get(name) if row else None for row in objects]
    try:
        if not {str, list} <= set(map(type, values)):  # Arrow would split the text into characters
            return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass
    raise InputError(
        f"{chunk.name}, line {chunk.first_line} on: {name!r} mixes types, "
        "or holds invalid text or too large a number; give it one type"
    )
