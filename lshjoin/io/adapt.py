"""Each batch, as it is read, into the shape that the measure compares."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from lshjoin.data.batch import Batch, with_origin
from lshjoin.data.dense import CommonVectorType, as_sparse, bit_batch, rows_of
from lshjoin.data.model import SourceLocations, VectorType
from lshjoin.errors import InputError
from lshjoin.io.huge import check_joinable
from lshjoin.options.choices import DISTANCES, SET_MEASURES, default_measure
from lshjoin.options.reading import ReadOptions
from lshjoin.runtime.context import Context

_MAX_COORDINATE = 1e100  # so that no sum of squares overflows


def compares_rows(measure: str, vector_type: VectorType) -> bool:
    """Whether the measure has kernels for rows of this form. Other rows are compared as tokens."""
    return measure in (
        ("hamming", *SET_MEASURES) if vector_type.is_bits else ("cosine", "euclidean", "manhattan")
    )


def adapted(batches: Iterable[Batch], options: ReadOptions, context: Context) -> Iterator[Batch]:
    """The batches of one source, which must hold rows of one length or else tokens."""
    common, has_rows, has_warned = CommonVectorType(), False, False
    caveats = set[str]()
    for batch in (batches := iter(batches)):
        check_joinable(batch, batches, context)
        if batch.caveat and batch.caveat not in caveats:
            caveats.add(batch.caveat)
            context.warn(f"{batch.locations.name}: {batch.caveat}")
        if len(batch.keys):
            common.add(batch.vector_type, batch.locations)
            has_rows |= batch.vector_type is not None
            if has_rows and common.is_sparse:
                raise mixed_column(batch.locations)
        if options.measure == "hamming" and not has_warned and (has_warned := _has_levels(batch)):
            context.warn(
                f"hamming takes each non-zero value of {batch.locations.name} for a 1; did you mean -m manhattan?"
            )
        yield _adapt(batch, options)


def mixed_column(locations: SourceLocations) -> InputError:
    """The error for a column whose records at `locations` are not of the kind that the earlier ones are."""
    return InputError(
        f"{locations.describe(0)} on: the column mixes vectors with tokens; "
        "write every number of a vector with a decimal point"
    )


def _values(batch: Batch) -> np.ndarray:
    if batch.vector_type is not None and not batch.vector_type.is_bits:
        return rows_of(batch.keys, batch.vector_type).reshape(-1)
    return np.empty(0) if batch.weights is None else batch.weights


def _has_levels(batch: Batch) -> bool:
    values = _values(batch)
    return batch.carries_weights and bool(((values != 0) & (values != 1)).any())


def _adapt(batch: Batch, options: ReadOptions) -> Batch:
    measure = options.measure or default_measure(batch.carries_weights, options.weights)
    is_distance, is_weighted = measure in DISTANCES, measure in ("euclidean", "manhattan")
    if is_weighted and len(huge := np.flatnonzero(np.abs(_values(batch)) > np.float64(_MAX_COORDINATE))):
        per_key = len(_values(batch)) // len(batch.keys)
        record = int(np.searchsorted(batch.offsets, huge[0] // per_key, "right")) - 1
        raise InputError(
            f"{batch.locations.describe(record)}: has a value past {_MAX_COORDINATE:g}; scale the data down"
        )
    if batch.vector_type is None and not is_distance:
        return batch
    present = np.diff(batch.offsets) > 0
    if batch.vector_type is not None and measure == "hamming" and not batch.vector_type.is_bits:
        bits = bit_batch(
            rows_of(batch.keys, batch.vector_type)[:, : batch.vector_type.width] != 0,
            present,
            batch.locations,
        )
        batch = dataclasses.replace(batch, offsets=bits.offsets, keys=bits.keys, vector_type=bits.vector_type)
    if (vector_type := batch.vector_type) is None or not _stays_rows(measure, vector_type, options):
        batch = as_sparse(batch)
        return with_origin(batch, present | batch.stated, is_weighted) if is_distance else batch
    if is_distance:
        return dataclasses.replace(batch, vector_type=vector_type._replace(has_origin=True))
    # A row of zeros is similar to nothing.
    present[present] = filled = np.asarray(rows_of(batch.keys, vector_type).any(axis=1))
    words = batch.keys if filled.all() else batch.keys.reshape(len(filled), -1)[filled].reshape(-1)
    return dataclasses.replace(
        batch, offsets=np.concatenate(([0], np.cumsum(present))) * vector_type.words, keys=words
    )


def _stays_rows(measure: str, vector_type: VectorType, options: ReadOptions) -> bool:
    """A matrix of booleans holds sets, as a rule, and a term weighting needs terms."""
    is_wanted = (
        (options.packed_bits or measure == "hamming") if vector_type.is_bits else options.weights == "raw"
    )
    return is_wanted and compares_rows(measure, vector_type)
