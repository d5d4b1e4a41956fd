"""Values such as `NA`, which stand for a missing one."""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.column_types import is_text
from lshjoin.data.spelling import as_text
from lshjoin.data.survey import PLACEHOLDER, Survey
from lshjoin.io.values.decode import spelled_by_value
from lshjoin.options.value_types import spellings_of
from lshjoin.runtime.arrow_arrays import with_nulls

# R, pandas, Excel, SQL dumps and people write these.
_USUAL = ["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "None", "\\N", "-", "?"]
_USUAL += ["unknown", "Unknown", "UNKNOWN"]
_MAX_BYTES = 16  # This leaves room for white space around a placeholder.


def without_missing(column: pa.Array, missing: Sequence[str]) -> pa.Array:
    """The column with a null for each value that, less any white space around it, is a text of `--missing`."""
    if pa.types.is_nested(column.type) or column.null_count == len(column):
        return column
    texts = pc.utf8_trim_whitespace(as_text(spelled_by_value(column)))
    is_missing = pc.is_in(texts, pa.array(spellings_of(missing), texts.type))
    return with_nulls(column, is_missing) if is_missing.true_count else column


def count_placeholders(name: str, column: pa.Array) -> Survey:
    """Count the usual placeholders in the column `name`."""
    if not is_text(column.type):
        return Survey()
    lengths = pc.binary_length(column)
    if (pc.min(lengths).as_py() or 0) > _MAX_BYTES:
        return Survey()
    short = pc.ascii_trim_whitespace(column.filter(pc.less_equal(lengths, _MAX_BYTES)))
    found = short.filter(pc.is_in(short, pa.array(_USUAL, short.type))).value_counts().to_pylist()
    return Survey(Counter({(PLACEHOLDER, name, entry["values"]): entry["counts"] for entry in found}))
