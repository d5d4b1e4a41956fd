"""From a column of values to a batch of records, by the reading that was settled."""

import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch, keep_entries
from lshjoin.data.column_types import is_list, is_text, list_offsets, plain, storage_of
from lshjoin.data.model import SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.tokenise import tokenise
from lshjoin.io.values.bits import bits_batch
from lshjoin.io.values.reading import Reading, Storage
from lshjoin.io.values.tokens import token_batch
from lshjoin.io.values.vectors import vector_batch
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import is_binary


def storage_for(kind: pa.DataType) -> Storage:
    """How a column of this Arrow type holds its values."""
    if is_list(kind):
        if pa.types.is_floating(kind.value_type):
            return "float lists"
        if pa.types.is_boolean(kind.value_type):
            return "boolean lists"
        return "integer lists" if pa.types.is_integer(kind.value_type) else "lists"
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        return "integers"
    return "bytes" if is_binary(kind) else "text"


def decode(column: pa.Array, reading: Reading, locations: SourceLocations, options: ReadOptions) -> Batch:
    """Make a record of each value of the column."""
    if options.reads_strings and is_list(column.type) and options.kind != "text":
        remedy = "save each as one text" if options.kind else "give --as text to join their elements"
        raise InputError(f"{locations.name}: a column of lists is no string; {remedy}")
    if reading.kind == "text":
        texts = as_texts(spelled_by_value(column) if options.reads_strings else column)
        return tokenise(texts, options, locations)
    if options.text_flag and column.null_count < len(column):
        raise InputError(
            f"{locations.name}: a column of lists is no text; leave out {options.text_flag}, or give --as text"
        )
    if reading.kind == "bits":
        return bits_batch(column, reading, locations, options)
    return (vector_batch if reading.kind == "vector" else token_batch)(column, locations, options)


def as_texts(column: pa.Array) -> pa.Array:
    """Each value as a text, with the elements of a list joined. A missing value is empty, and so is NaN."""
    if is_list(column.type):
        values = plain(column.flatten())
        offsets = keep_entries(list_offsets(column), values.is_valid().to_numpy(zero_copy_only=False))
        lists = pa.LargeListArray.from_arrays(offsets, as_texts(values.drop_null()))
        return pc.binary_join(lists, pa.scalar(" ", pa.large_string()))
    if pa.types.is_floating(column.type):
        column = pc.if_else(column.is_null(nan_is_null=True), None, column)
    texts = (column if is_text(column.type) else storage_of(column)).cast(pa.large_string())
    return texts.fill_null("") if texts.null_count else texts


def spelled_by_value(column: pa.Array) -> pa.Array:
    """A column of floats, decimals or times as texts that do not depend on its scale, unit or zone. Others stay."""
    kind = column.type
    if pa.types.is_floating(kind):
        # A data frame turns whole numbers into floats as soon as one is missing, and Arrow prints long ones with an e.
        numbers = column.cast(pa.float64())
        fits = pc.less(pc.abs(numbers), 2.0**63)
        is_whole = pc.and_(pc.equal(numbers, pc.floor(numbers)), fits).fill_null(False)
        whole = pc.if_else(is_whole, numbers, 0.0).cast(pa.int64(), safe=False).cast(pa.large_string())
        return pc.if_else(is_whole, whole, as_texts(column))
    if pa.types.is_decimal(kind):  # Arrow would print a small one with an exponent.
        texts = pa.array([None if n is None else f"{n:f}" for n in column.to_pylist()], pa.large_string())
    elif pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        texts = as_texts(column.cast(pa.timestamp(kind.unit)) if pa.types.is_timestamp(kind) else column)
    else:
        return column
    for pattern, replacement in ((r"(\.\d*[1-9])0+$", r"\1"), (r"\.0+$", ""), (" 00:00:00$", "")):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts
