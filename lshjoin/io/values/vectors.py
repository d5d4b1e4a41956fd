"""Columns that hold dense vectors: as lists of numbers, or as text such as `[0.5, -1]`."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch
from lshjoin.data.column_types import is_list, is_text
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.io.values.list_columns import float_rows
from lshjoin.io.values.printed import NUMBER, unwrapped_column
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import with_nulls
from lshjoin.runtime.jit import Array

# One list has one kind of separator, so that numbers with decimal commas are not taken for twice as many.
_NUMBERS = "|".join(rf"{NUMBER}(?:{separator}{NUMBER})*" for separator in (r"\s*,\s*", r"\s*;\s*", r"\s+"))
_INSIDE = rf"\s*(?:{_NUMBERS})?\s*"
_LIST = rf"^(?:{_INSIDE}|\[{_INSIDE}\]|\({_INSIDE}\)|\{{{_INSIDE}\}})$"


def vector_batch(column: pa.Array, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Read each value as a vector. A null, an empty text and an empty list are empty records."""
    matrix, present, skipped = number_rows(column, locations, options)
    batch = float_rows(matrix, present, locations, options)
    return dataclasses.replace(batch, skipped=batch.skipped + skipped)


def number_rows(
    column: pa.Array, locations: SourceLocations, options: ReadOptions
) -> tuple[Array, Array, int]:
    """Read a column of lists, of texts that spell lists, or of single numbers.

    It returns a matrix, a mask of the records that have a row in it, and the number of skipped records.
    """
    skipped = 0
    if is_text(column.type):
        column, skipped = _parse_lists(column, locations, options)
    if is_list(column.type):
        values, lengths = column.flatten(), column.value_lengths().fill_null(0).to_numpy()
    else:
        lengths = pc.invert(column.is_null(nan_is_null=True)).cast(pa.int8()).to_numpy()
        values = column.filter(lengths > 0)
    if pa.types.is_decimal(values.type):
        values = values.cast(pa.float64())
    width = common_length(lengths, locations)
    number_tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean)
    if width and not any(test(values.type) for test in number_tests):
        raise InputError(f"{locations.name}: holds {column.type}, and not numbers; check --column and --as")
    if values.null_count:
        record = int(np.searchsorted(np.cumsum(lengths), pc.index(values.is_null(), True).as_py(), "right"))
        raise InputError(f"{locations.describe(record)}: the vector holds a null; replace it with a number")
    numbers = values.to_numpy(zero_copy_only=False) if width else np.empty(0, np.uint8)
    return numbers.reshape(-1, max(width, 1)), lengths > 0, skipped


def without_bad_texts(
    texts: pa.Array, pattern: str, cause: str, locations: SourceLocations, options: ReadOptions
) -> tuple[pa.Array, int]:
    """The trimmed texts, with a null for each that is empty or bad, and the number of bad ones.

    A text is bad if it does not match `pattern`. Unless it may be skipped, it is refused for this `cause`.
    """
    texts = pc.utf8_trim_whitespace(texts.cast(pa.large_string())).fill_null("")
    is_filled, is_sound = pc.not_equal(texts, ""), pc.match_substring_regex(texts, pattern)
    bad = pc.indices_nonzero(pc.and_not(is_filled, is_sound)).to_pylist()
    if bad:
        refuse_unless_skipping(locations.describe(bad[0]), f"{texts[bad[0]].as_py()[:40]!r} {cause}", options)
    return with_nulls(texts, pc.invert(pc.and_(is_filled, is_sound))), len(bad)


def _parse_lists(texts: pa.Array, locations: SourceLocations, options: ReadOptions) -> tuple[pa.Array, int]:
    cause = "is not a list of numbers such as [0.5, -1]; mend it, or give --as text"
    texts, skipped = without_bad_texts(unwrapped_column(texts), _LIST, cause, locations, options)
    for separator in ",;":
        texts = pc.replace_substring(texts, separator, " ")
    texts = pc.ascii_trim(texts, "[](){} \t\n\r\f")
    lists = pc.ascii_split_whitespace(with_nulls(texts, pc.equal(texts, "")))
    return pa.ListArray.from_arrays(lists.offsets, lists.values.cast(pa.float64())), skipped


def common_length(lengths: Array, locations: SourceLocations) -> int:
    """The length of every vector. If they differ, the error names the first that lacks the commonest length."""
    filled = lengths[lengths > 0]
    if len(filled) == 0 or filled.min() == filled.max():
        return int(filled.max(initial=0))
    distinct, firsts, counts = np.unique(filled, return_index=True, return_counts=True)
    usual = distinct[np.lexsort((firsts, -counts))[0]]
    record = int(np.argmax((lengths > 0) & (lengths != usual)))
    raise InputError(
        f"{locations.describe(record)}: has {lengths[record]:,} values, but others have {usual:,}; "
        "give all rows one length, or give --as tokens"
    )
