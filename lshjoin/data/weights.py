"""Term weighting: what a weighted measure sees in place of the file's values."""

import math
from dataclasses import replace

import numpy as np

from lshjoin.data.batch import NumberedTokens
from lshjoin.data.dense import VectorBatch, rows_of
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.threads import split_by_work


def scaled_values(records: NumberedTokens, scheme: str, idf: Array | None) -> Array:
    """float64 weights: the values, or ones, times any `idf` by token."""
    weights = None if scheme == "binary" else records.weights
    values = np.ones(len(records.tokens)) if weights is None else weights
    return values if idf is None else np.asarray(values * idf[records.tokens])


def unit_rows(records: VectorBatch, context: Context) -> VectorBatch:
    """Dense records at length 1, as float32. Rows that are float32 already are overwritten."""
    rows = records.matrix
    vector_type = records.vector_type._replace(element="float32")
    in_place = vector_type == records.vector_type
    words = records.words if in_place else np.zeros(len(rows) * vector_type.words, np.uint64)

    def normalise(span: tuple[int, int]) -> None:
        part = rows[slice(*span), : vector_type.width].astype(np.float64)
        if not in_place:  # dividing by the largest value first keeps the squares finite
            part /= np.abs(part).max(axis=1, keepdims=True)
        lengths = np.sqrt(np.einsum("ij,ij->i", part, part))
        rows_of(words, vector_type)[slice(*span), : vector_type.width] = part / lengths[:, None]

    context.each(normalise, split_by_work(np.full(len(rows), vector_type.width), 1 << 17))
    offsets = records.offsets // records.vector_type.words * vector_type.words
    return replace(records, offsets=offsets, words=words, vector_type=vector_type)


def unit_weights(records: NumberedTokens, scheme: str, idf: Array | None, context: Context) -> Array:
    """float32 weights that give each record length 1. `idf`, by token, scales the values if given."""
    values = np.empty(0) if records.weights is None or scheme == "binary" else records.weights
    factors = np.empty(0) if idf is None else idf
    weights = np.empty(len(records.tokens), np.float32)
    context.each(
        lambda span: _normalise(records.offsets, records.tokens, values, factors, *span, weights),
        split_by_work(records.sizes),
    )
    return weights


@kernel
def _normalise(
    offsets: Array, tokens: Array, values: Array, factors: Array, start: int, stop: int, weights: Array
) -> None:
    """Write the `weights` of records `start` to `stop`. Empty `values` or `factors` stand for ones."""
    for record in range(start, stop):
        entries = range(offsets[record], offsets[record + 1])
        # Dividing by the largest value first keeps the squares of 1e200 and 1e-200 finite.
        largest = 0.0
        for entry in entries:
            largest = max(largest, abs(values[entry]) if len(values) else 1.0)
        squares = 0.0
        for entry in entries:
            value = values[entry] / largest if len(values) else 1.0
            squares += (value * factors[tokens[entry]] if len(factors) else value) ** 2
        scale = 1.0 / math.sqrt(max(squares, 1e-300))
        for entry in entries:
            value = values[entry] / largest if len(values) else 1.0
            weights[entry] = (value * factors[tokens[entry]] if len(factors) else value) * scale
