"""What records of each kind take of the memory budget.

A job is checked step by step. `holding_bytes` decides whether its records are read into memory, and the method that is
planned for them then answers for its own memory. Only the parts of a divided job are sized in advance for their
search, by `searching_bytes`.
"""

from lshjoin.data.collect import Extent
from lshjoin.measures.base import Measure
from lshjoin.runtime.memory import TILE_ROWS, row_bytes

_RECORD_BYTES, _SEARCHED_RECORD_BYTES = 120, 280
_READ_VALUE_BYTES, _VALUE_BYTES = 8, 48  # of each field of a record: as it is read, and once it is arranged
_READ_ENTRY_BYTES, _ENTRY_BYTES = 5, 9  # A token or a character is held as it was read, and again in order.
_READ_WEIGHT_BYTES = 8
_GROWING_TOKEN_BYTES, _GROWING_WEIGHT_BYTES = 3, 12  # An array is copied as it grows.
_DISTINCT_BYTES, _SEARCHED_DISTINCT_BYTES = 30, 36
_BLOCKED_TOKEN_BYTES = 60  # Tokens are numbered again within their blocks.
_INDEXED_ENTRY_BYTES, _INDEXED_WEIGHT_BYTES = 16, 8
_PROBED_ENTRY_BYTES = 88  # The search under a distance lays out its probes in advance.


def holding_bytes(measure: Measure, extent: Extent) -> float:
    """The peak of reading so many records and arranging them for a search under `measure`.

    Of fields, it counts only the reading. Their values often repeat, so each field is checked as it is arranged.
    """
    if "fields" not in measure.kinds:
        return _arranging_bytes(measure, extent)
    entry = _READ_ENTRY_BYTES + _GROWING_TOKEN_BYTES * (extent.distinct_tokens > 0)
    entry += _GROWING_WEIGHT_BYTES * extent.has_weights
    record = _READ_VALUE_BYTES * (len(measure.columns) + 2)
    return extent.records * record + extent.entries * entry + extent.distinct_tokens * _DISTINCT_BYTES


def _arranging_bytes(measure: Measure, extent: Extent) -> float:
    needed = extent.records * _RECORD_BYTES
    if row := extent.vector_type:
        # A measure may copy float64 rows to float32.
        return needed + row_bytes(extent.entries) + 4 * extent.entries * (row.element == "float64")
    weighing = max(column.weighing_bytes for column in measure.columns)
    if extent.has_weights:
        weighing = max(weighing + _READ_WEIGHT_BYTES, _GROWING_WEIGHT_BYTES)
    if "fields" in measure.kinds:
        needed += extent.records * len(measure.columns) * _VALUE_BYTES
    elif extent.has_blocks and extent.distinct_tokens:
        weighing += _BLOCKED_TOKEN_BYTES
    return needed + extent.entries * (_ENTRY_BYTES + weighing) + extent.distinct_tokens * _DISTINCT_BYTES


def searching_bytes(measure: Measure, extent: Extent) -> float:
    """The peak of reading so many records and searching them exactly, by the methods that the planner prefers."""
    needed = extent.records * _SEARCHED_RECORD_BYTES
    if row := extent.vector_type:
        # A scan has a copy of the rows, and another of one tile of them.
        first_tile = min(TILE_ROWS / max(extent.records, 1), 1)
        needed += extent.entries * (32 + 24 * first_tile if row.is_bits else 18 + 9 * first_tile)
    elif not extent.distinct_tokens:
        # The index of strings takes the room of the characters as they were read.
        needed += extent.entries * _ENTRY_BYTES
    else:
        is_weighted = any(column.reads_weights for column in measure.columns)
        distinct = extent.entries if extent.has_blocks else extent.distinct_tokens
        needed += extent.entries * (_INDEXED_ENTRY_BYTES + _INDEXED_WEIGHT_BYTES * is_weighted)
        if "tokens" in measure.kinds and (measure.is_distance or measure.compares_points):
            needed += extent.entries * _PROBED_ENTRY_BYTES
        needed += distinct * _SEARCHED_DISTINCT_BYTES
    if "fields" in measure.kinds:
        needed += extent.records * len(measure.columns) * _VALUE_BYTES
    return max(needed, _arranging_bytes(measure, extent))
