"""The columns of a table to records and their labels, whatever file the table came from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch, count_tokens
from lshjoin.records.keys import value_keys
from lshjoin.records.model import Labels
from lshjoin.records.options import ReadOptions
from lshjoin.records.text import tokenise
from lshjoin.runtime.run import Run

ROWS_PER_BATCH = 4096


class Rows(NamedTuple):
    """Part of a table. A bad row that was skipped is all nulls."""

    where: str  # such as "a.csv, line"
    numbers: Sequence[int]
    content: list[pa.Array]
    labels: dict[str, pa.Array]  # by the names in the options
    skipped: tuple[int, ...] = ()


def choose_columns(
    name: str, names: Sequence[str], textual: Sequence[str], options: ReadOptions
) -> tuple[list[str], dict[str, str]]:
    """The table's own names for the content columns, and for each label column."""
    listing = f"its columns are {', '.join(map(repr, names[:40]))}"

    def find(wanted: str) -> str:
        found = [n for n in names if n == wanted] or [
            n for n in names if n.strip().casefold() == wanted.casefold()
        ]
        if len(found) != 1:
            raise InputError(
                f"{name}: has {len(found) or 'no'} columns named {wanted!r}; {listing}. "
                "If the header is misread, give --delimiter, --skip-rows or --no-header"
            )
        return found[0]

    labels = {n: find(n) for n in (options.id_column, options.block_by, *options.show) if n is not None}
    if options.columns:
        return [find(n) for n in options.columns], labels
    content = [n for n in names if n.strip().casefold() == "text"]
    content = content or [n for n in textual if n != labels.get(options.id_column or "")]
    if len(content) != 1:
        raise InputError(f"{name}: choose what to compare with --column; {listing}")
    return content, labels


def arrow_rows(
    name: str, parts: Iterator[pa.RecordBatch], content: list[str], labels: dict[str, str]
) -> Iterator[Rows]:
    """The chosen columns of Arrow batches."""
    start = 0
    for part in parts:
        columns = {n: _plain(part.column(n)) for n in {*content, *labels.values()}}
        numbers = range(start, start + len(part))
        yield Rows(
            f"{name}, row", numbers, [columns[n] for n in content], {k: columns[n] for k, n in labels.items()}
        )
        start += len(part)


def textual_columns(schema: pa.Schema) -> list[str]:
    """The columns that hold text or lists."""
    return [field.name for field in schema if "string" in str(field.type) or "list" in str(field.type)]


def table_batches(parts: Iterator[Rows], options: ReadOptions, run: Run) -> Iterator[Batch]:
    """A batch for each part."""
    return run.map(partial(_to_batch, options=options), parts)


def _plain(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def _to_batch(rows: Rows, options: ReadOptions) -> Batch:
    ids = rows.labels.get(options.id_column or "")
    if ids is not None:
        for at, value in enumerate(ids.to_pylist()):
            if (value is None or value == "") and at not in rows.skipped:
                raise InputError(f"{rows.where} {rows.numbers[at]}: the id is missing; give every record one")
    try:
        batch = _content(rows, options)
        blocks = value_keys(rows.labels[options.block_by]) if options.block_by else None
    except pa.ArrowException as error:
        raise InputError(
            f"{rows.where} {rows.numbers[0]} on: not text or tokens ({error}); check --column"
        ) from None
    labels = Labels(ids, {name: rows.labels[name] for name in options.show})
    return replace(
        batch, labels=labels, blocks=blocks, skipped=len(rows.skipped), places=(rows.where, rows.numbers)
    )


def _content(rows: Rows, options: ReadOptions) -> Batch:
    first = rows.content[0]
    if len(rows.content) > 1 or not hasattr(first, "value_lengths") or not hasattr(first, "flatten"):
        columns = [column.cast(pa.large_string()).fill_null("").to_pylist() for column in rows.content]
        return tokenise([" ".join(cells) for cells in zip(*columns, strict=True)], options.tokens)
    values = first.flatten()
    if pa.types.is_floating(values.type):
        raise InputError(f"{rows.where} {rows.numbers[0]} on: lists of floats are not tokens; check --column")
    offsets = np.concatenate([[0], np.cumsum(first.value_lengths().fill_null(0).to_numpy(), dtype=np.int64)])
    if values.null_count:
        offsets = np.concatenate([[0], np.cumsum(values.is_valid().to_numpy(zero_copy_only=False))])[offsets]
    return count_tokens(offsets, value_keys(values.drop_null()))
