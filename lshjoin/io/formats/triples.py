"""A sparse matrix as a list of entries, and its rows as records."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, keep_entries
from lshjoin.data.keys import number_keys
from lshjoin.data.model import MAX_RECORDS, SourceLocations
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array

_ROWS_PER_BATCH = 1 << 12
_FREE_ROWS, _ROWS_PER_ENTRY = 10_000_000, 100


class Triples(NamedTuple):
    shape: tuple[int, int]
    rows: Array  # int64, from 0
    columns: Array  # uint64, from 0
    values: Array | None  # float64; None for a pattern

    def keep_rows(self, keep: Array) -> "Triples":
        kept = keep[self.rows]
        values = None if self.values is None else self.values[kept]
        return Triples(
            (int(keep.sum()), self.shape[1]), np.cumsum(keep)[self.rows[kept]] - 1, self.columns[kept], values
        )


def check_shape(name: str, rows: int, entries: int) -> None:
    """Every row costs memory, so a tiny file may not claim a vast number of empty ones."""
    if rows > min(_FREE_ROWS + _ROWS_PER_ENTRY * entries, MAX_RECORDS):
        raise InputError(
            f"{name}: claims {rows:,} rows, which is past the limit for a file of its size; check its header"
        )


def row_batches(name: str, matrix: Triples) -> Iterator[Batch]:
    """The values of a repeated entry add up."""
    check_shape(name, matrix.shape[0], len(matrix.rows))
    rows, columns, values = matrix[1:]
    steps = np.diff(rows)
    if not ((steps > 0) | ((steps == 0) & (columns[1:] > columns[:-1]))).all():
        order = np.lexsort((columns, rows))
        rows, columns = rows[order], columns[order]
        firsts = np.flatnonzero(
            np.concatenate(([True], (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])))
        )
        with np.errstate(over="ignore", invalid="ignore"):
            rows = rows[firsts]
            columns = columns[firsts]
            values = None if values is None else np.add.reduceat(values[order], firsts)
    for start in range(0, matrix.shape[0], _ROWS_PER_BATCH):
        numbers = range(start, min(start + _ROWS_PER_BATCH, matrix.shape[0]))
        offsets = np.searchsorted(rows, np.arange(numbers.start, numbers.stop + 1))
        part, locations = slice(offsets[0], offsets[-1]), SourceLocations(name, "row", numbers)
        batch = Batch(offsets - offsets[0], number_keys(columns[part]), None, locations, stated=True)
        yield batch if values is None else with_weights(batch, values[part])


def with_weights(batch: Batch, weights: Array) -> Batch:
    """`batch` with these stated weights, which must be finite. Zeros are left out."""
    if not (finite := np.isfinite(weights)).all():
        record = int(np.searchsorted(batch.offsets, finite.argmin(), "right")) - 1
        raise InputError(
            f"{batch.locations.describe(record)}: holds NaN or infinity; replace it with a number"
        )
    present = weights != 0
    offsets = keep_entries(batch.offsets, present)
    return replace(
        batch, offsets=offsets, keys=batch.keys[present], weights=weights[present], carries_weights=True
    )
