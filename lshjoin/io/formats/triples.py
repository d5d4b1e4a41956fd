"""A sparse matrix as a list of entries, and its rows as records."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, TokenBatch
from lshjoin.data.keys import number_keys
from lshjoin.data.model import MAX_RECORDS, SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.values.weights import with_weights
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_ROWS_PER_BATCH = 1 << 12
_ENTRIES_PER_RANGE, _SAMPLE_STEP = 1 << 19, 1 << 8
_FREE_ROWS, _ROWS_PER_ENTRY = 10_000_000, 100


class Triples(NamedTuple):
    """Some entries of a matrix, in any order."""

    rows: Array  # These are signed, and count from 0.
    columns: Array  # These are unsigned, and count from 0.
    values: Array | None  # These are floats. A pattern has none.

    def take(self, which: Array | slice) -> "Triples":
        """The entries that an index array, a mask or a slice selects."""
        values = None if self.values is None else self.values[which]
        return Triples(self.rows[which], self.columns[which], values)

    @property
    def nbytes(self) -> int:
        """The memory that the entries take."""
        return sum(array.nbytes for array in self if array is not None)


def check_shape(name: str, rows: int, entries: int) -> None:
    """Refuse a small file that claims a vast number of empty rows, since every row costs memory."""
    if rows > min(_FREE_ROWS + _ROWS_PER_ENTRY * entries, MAX_RECORDS):
        raise InputError(
            f"{name}: claims {rows:,} rows, which is past the limit for a file of its size; check its header"
        )


def gathered_rows(name: str, rows: int, parts: Iterable[Triples], context: Context) -> Iterator[Batch]:
    """A record for each of the `rows` rows. All entries are held first, since they may be in any order."""
    held, size = list[Triples](), 0
    for part in parts:
        held.append(_narrowed(part))
        size += held[-1].nbytes
        context.check_memory(size, f"all of {name}")
    check_shape(name, rows, sum(len(part.rows) for part in held))
    # A sample of the entries shows where to cut the rows so that each range has a modest number of them.
    sample = np.sort(np.concatenate([np.empty(0, np.int32), *(part.rows[::_SAMPLE_STEP] for part in held)]))
    edges = sorted({0, *sample[:: _ENTRIES_PER_RANGE // _SAMPLE_STEP].tolist(), rows})
    by_range: list[list[Triples]] = [[] for _ in edges[1:]]
    while held:
        part = held.pop(0)
        cuts = np.searchsorted(part.rows, edges)
        for place in np.flatnonzero(np.diff(cuts)).tolist():
            by_range[place].append(part.take(slice(cuts[place], cuts[place + 1])))
    # A part is freed with the last range that it has entries of.
    for start, stop in itertools.pairwise(edges):
        yield from row_batches(name, range(start, stop), _concatenated(by_range.pop(0)))


def _narrowed(part: Triples) -> Triples:
    """The entries in order of their rows, and in the narrowest types that hold them exactly."""
    if (part.rows[1:] < part.rows[:-1]).any():
        part = part.take(np.argsort(part.rows, kind="stable"))
    rows, columns, values = part
    if values is not None:
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        values = single if (single == values).all() else values
    return Triples(rows.astype(np.int32), columns.astype(np.min_scalar_type(columns.max(initial=0))), values)


def _concatenated(parts: Sequence[Triples]) -> Triples:
    if not parts:
        return Triples(np.empty(0, np.int64), np.empty(0, np.uint64), None)
    rows, columns, values = zip(*parts, strict=True)
    weights = None if values[0] is None else np.concatenate(values, dtype=np.float64)
    return Triples(np.concatenate(rows), np.concatenate(columns), weights)


def row_batches(name: str, numbers: range, entries: Triples) -> Iterator[Batch]:
    """A record for each of the rows `numbers`, which must cover all `entries`. A repeated entry's values add up."""
    rows, columns, values = _in_order(entries)
    for start in numbers[::_ROWS_PER_BATCH]:
        span = range(start, min(start + _ROWS_PER_BATCH, numbers.stop))
        offsets = np.searchsorted(rows, np.arange(span.start, span.stop + 1, dtype=rows.dtype))
        part, locations = slice(offsets[0], offsets[-1]), SourceLocations(name, "row", span)
        batch = TokenBatch(offsets - offsets[0], number_keys(columns[part]), locations=locations, stated=True)
        yield batch if values is None else with_weights(batch, values[part])


def _in_order(entries: Triples) -> Triples:
    """The entries by row and then by column, each place once."""
    if _ascend(entries):
        return entries
    entries = entries.take(np.argsort(entries.rows, kind="stable"))
    if _ascend(entries):  # The matrix was stored column by column.
        return entries
    rows, columns, values = entries.take(np.lexsort((entries.columns, entries.rows)))
    firsts = np.flatnonzero(np.concatenate(([True], (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]))))
    with np.errstate(over="ignore", invalid="ignore"):
        sums = None if values is None else np.add.reduceat(values, firsts)
    return Triples(rows[firsts], columns[firsts], sums)


def _ascend(entries: Triples) -> bool:
    steps = np.diff(entries.rows)
    return bool(((steps > 0) | ((steps == 0) & (entries.columns[1:] > entries.columns[:-1]))).all())
