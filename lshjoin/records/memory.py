"""Data that is already in memory."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch, count_tokens
from lshjoin.records.keys import number_keys, value_keys
from lshjoin.records.options import ReadOptions
from lshjoin.records.tables import ROWS_PER_BATCH, arrow_rows, choose_columns, table_batches, textual_columns
from lshjoin.records.text import tokenise
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run

MAX_RECORDS = 2**31 - 1


def memory_batches(data: Any, options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The records of an Arrow table, a matrix, or an iterable of texts, token collections or mappings."""
    if isinstance(data, pa.Table):
        content, labels = choose_columns(
            "the table", data.column_names, textual_columns(data.schema), options
        )
        yield from table_batches(
            arrow_rows("the table", iter(data.to_batches(ROWS_PER_BATCH)), content, labels), options, run
        )
    elif hasattr(data, "tocsr") or (isinstance(data, np.ndarray) and data.ndim == 2):
        yield from matrix_batches("the matrix", data)
    elif hasattr(data, "columns") or isinstance(data, Mapping) or not hasattr(data, "__iter__"):
        raise InputError(
            f"cannot read a {type(data).__name__}; give a path, a matrix, an Arrow table or a list"
        )
    else:
        items = iter(data)
        while part := list(itertools.islice(items, ROWS_PER_BATCH)):
            texts = all(item is None or isinstance(item, str) for item in part)
            yield tokenise(part, options.tokens) if texts else _collections(part)


def matrix_batches(name: str, data: Any) -> Iterator[Batch]:
    """The rows of a SciPy or NumPy matrix, which is left as it was."""
    import scipy.sparse

    if data.dtype.kind not in "biuf" or data.ndim != 2 or data.shape[0] > MAX_RECORDS:
        raise InputError(f"{name}: must hold real numbers, in at most {MAX_RECORDS:,} rows")
    rows = data if isinstance(data, np.ndarray) else data.tocsr()
    for start in range(0, rows.shape[0], ROWS_PER_BATCH):
        part = scipy.sparse.csr_matrix(rows[start : start + ROWS_PER_BATCH].astype(np.float64))
        part.sum_duplicates()
        yield _weighted(name, start, part.indptr.astype(np.int64), number_keys(part.indices), part.data)


def _weighted(name: str, start: int, offsets: Array, keys: Array, weights: Array) -> Batch:
    if not (finite := np.isfinite(weights)).all():
        row = start + np.searchsorted(offsets, finite.argmin(), "right") - 1
        raise InputError(f"{name}, row {row}: holds NaN or infinity; replace it with a number")
    present = weights != 0
    return Batch(np.concatenate([[0], np.cumsum(present)])[offsets], keys[present], weights[present], True)


def _collections(items: list[Any]) -> Batch:
    try:
        rows = [
            () if item is None else item if isinstance(item, Mapping | str) else list(item) for item in items
        ]
        tokens = [token for row in rows for token in row]
        if any(isinstance(row, str) for row in rows) or not all(
            isinstance(token, str | int | np.integer) for token in tokens
        ):
            raise TypeError
        offsets = np.cumsum([0, *map(len, rows)], dtype=np.int64)
        keys = value_keys(pa.array(map(str, tokens), pa.large_string()))
        if not any(isinstance(row, Mapping) for row in rows):
            return count_tokens(offsets, keys)
        weights = np.array([w for row in rows if isinstance(row, Mapping) for w in row.values()], np.float64)
        if len(weights) != len(keys) or count_tokens(offsets.copy(), keys.copy()).weights is not None:
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            "records must be all texts, all collections of strings or ints, or all mappings to weights"
        ) from None
    return _weighted("a batch of mappings", 0, offsets, keys, weights)
