"""The index of a pandas data frame, where Parquet or Arrow stores it as a range in the metadata and not as a column.

pandas does that for any evenly spaced whole numbers, such as the ids 101, 102, 103.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.io.column_paths import matching_columns
from lshjoin.io.formats.column_choice import Selection
from lshjoin.io.formats.table_rows import Rows, arrow_rows
from lshjoin.runtime.arrow_arrays import to_arrow

PANDAS_KEY = b"pandas"
UNNAMED_INDEX = "__index_level_0__"  # pandas gives this name to the column of an index that has none.


class RangeIndex(NamedTuple):
    """An index of evenly spaced numbers. `column` is the name that pandas would store it under."""

    name: object
    column: str
    numbers: range

    @property
    def field(self) -> pa.Field:
        """The field of the index as a column."""
        return pa.field(self.column, pa.int64())

    def fits(self, rows: int) -> bool:
        """Whether it has a number for each row. A program that drops rows leaves the old range behind."""
        start, step = self.numbers.start, self.numbers.step
        return self.numbers == range(start, start + rows * step, step)

    def appended_to(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """All batches of the file, each with its part of the index as a last column."""
        remaining = self.numbers
        for batch in batches:
            numbers = remaining.start + remaining.step * np.arange(len(batch), dtype=np.int64)
            remaining = remaining[len(batch) :]
            yield batch.append_column(self.field, to_arrow(numbers))


def pandas_metadata(schema: pa.Schema) -> dict[str, Any] | None:
    """What pandas says of a table's index and columns. None if it says nothing, or nothing in its usual form."""
    try:
        described = json.loads((schema.metadata or {})[PANDAS_KEY])
        is_sound = isinstance(described["index_columns"], list) and isinstance(described["columns"], list)
    except (KeyError, TypeError, ValueError, RecursionError):
        return None
    return described if is_sound and all(isinstance(entry, dict) for entry in described["columns"]) else None


def range_index(schema: pa.Schema) -> RangeIndex | None:
    """The range that the metadata gives as a table's index, or None. The caller must check that it `fits`."""
    try:
        (stored,) = (pandas_metadata(schema) or {})["index_columns"]
        name, numbers = stored["name"], range(stored["start"], stored["stop"], stored["step"])
    except (KeyError, TypeError, ValueError):
        return None
    column = UNNAMED_INDEX if name is None or str(name) in schema.names else str(name)
    fits_int64 = max(abs(numbers.start), abs(numbers.stop), abs(numbers.step)) < 2**63
    return RangeIndex(name, column, numbers) if fits_int64 and column not in schema.names else None


def rows_with_index(
    name: str,
    schema: pa.Schema,
    count_rows: Callable[[], int],
    read_columns: Callable[[list[str]], Iterable[pa.RecordBatch]],
    selection: Selection,
) -> Iterator[Rows]:
    """The chosen columns of a table. Its range index, if it has one, can be chosen like a column."""
    index = range_index(schema)
    if index and _is_offered(index, schema, selection):
        # Without a type, the index can be named but is never guessed to be the content.
        chosen = selection.choose_in_schema(name, schema.append(pa.field(index.column, pa.null())))
        # The rows are counted only if the index is used, since that may take a pass over the file.
        if index.column in chosen.stored_columns and index.fits(count_rows()):
            stored = [column for column in chosen.stored_columns if column != index.column]
            return arrow_rows(name, index.appended_to(read_columns(stored)), chosen)
    chosen = selection.choose_in_schema(name, schema)
    return arrow_rows(name, read_columns(chosen.stored_columns), chosen)


def _is_offered(index: RangeIndex, schema: pa.Schema, selection: Selection) -> bool:
    """Whether an index is among the columns to choose from. Nearly every file from pandas has one without a name."""
    if index.column == UNNAMED_INDEX:
        return UNNAMED_INDEX in selection.expected
    # A column named `text` is the content by default, which an index never is.
    taken = [*schema.names, *selection.partitions, *([] if selection.options.columns else ["text"])]
    return not matching_columns(taken, index.column)
