"""The values of the `--block-by` columns as one key for each record. Equal values get equal keys."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.column_types import is_text
from lshjoin.data.keys import EMPTY_KEY, number_keys, value_keys
from lshjoin.data.spelling import as_text
from lshjoin.data.survey import DistinctValues, Survey
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import mix_array

_ZEROS_TO_NANOSECONDS = {"s": 9, "ms": 6, "us": 3, "ns": 0}
# Python and Excel write these in their own ways. Arrow and JSON write them in lower case.
_BOOLEANS = pa.array(["True", "TRUE", "False", "FALSE"], pa.large_string())


def block_keys(columns: Sequence[pa.Array], legacy: bool) -> Array:
    """A uint64 for each row, which two rows share if they agree in every column."""
    if legacy:
        return value_keys(columns[0], legacy=True)
    keys = value_keys(_comparable(columns[0]))
    for column in columns[1:]:
        keys = mix_array(mix_array(keys) + value_keys(_comparable(column)))
    return keys


def block_survey(columns: Sequence[pa.Array]) -> Survey:
    """The distinct values of each of these columns, and of all together, as the texts that their keys stand for."""
    texts = [as_text(_comparable(column)).fill_null("") for column in columns]
    values = {f"block {number}": DistinctValues.of(column) for number, column in enumerate(texts)}
    if len(texts) > 1:
        joined = pc.binary_join_element_wise(*texts, pa.scalar(", ", pa.large_string()))
        values["blocks"] = DistinctValues.of(joined)
    return Survey(values=values)


def legacy_caveat(column: pa.Array) -> str | None:
    """A warning of what may go wrong when these block values meet an index from release 0.2.0, or else None."""
    keys = block_keys([column], legacy=False)
    if np.isin(keys, [EMPTY_KEY, *number_keys(np.zeros(1))]).any():
        cause = "takes an empty block value and 0 for the same block"
    elif pa.types.is_boolean(column.type) or (is_text(column.type) and _is_boolean(column).true_count):
        cause = "takes true, True and TRUE for three blocks"
    elif (keys != block_keys([column], legacy=True)).any():
        cause = f"matches block values of type {column.type} only in that very type"
    else:
        return None
    return f"the index is from release 0.2.0, and {cause}; make it again if that matters"


def _comparable(column: pa.Array) -> pa.Array:
    """The column in a form whose text depends on each value alone, and not on its unit, scale, zone or spelling."""
    kind = column.type
    if is_text(kind) and (is_boolean := _is_boolean(column)).true_count:
        texts = column.cast(pa.large_string())
        return pc.if_else(is_boolean, pc.ascii_lower(texts), texts)
    if pa.types.is_timestamp(kind):
        text = _without_trailing_zeros(column.cast(pa.timestamp(kind.unit)))
        return pc.binary_join_element_wise(text, "Z", "") if kind.tz else text
    if pa.types.is_time(kind):
        return _without_trailing_zeros(column)
    if pa.types.is_decimal(kind):
        numbers = column.to_pylist()  # Arrow writes small decimals with an exponent
        return _without_trailing_zeros(pa.array([None if n is None else f"{n:f}" for n in numbers]))
    if pa.types.is_duration(kind):
        counts = column.cast(pa.int64()).cast(pa.string())
        zeros = "0" * _ZEROS_TO_NANOSECONDS[kind.unit]
        return pc.replace_substring_regex(counts, r"^(-?[1-9]\d*)$", r"\1" + zeros)
    if pa.types.is_floating(kind):
        # A data frame turns whole numbers into floats, and missing ones into NaN, as soon as one is missing.
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        is_whole = (np.abs(values) < 2.0**63) & (values == np.floor(values))
        wholes = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(np.isnan(values), None, pc.if_else(is_whole, wholes, column.cast(pa.string())))
    return column


def _is_boolean(texts: pa.Array) -> pa.Array:
    return pc.is_in(texts.cast(pa.large_string()), _BOOLEANS)


def _without_trailing_zeros(column: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(column.cast(pa.string()), r"\.0+$|(\.\d*[1-9])0+$", r"\1")
