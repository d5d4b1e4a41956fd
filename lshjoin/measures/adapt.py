"""Bringing each batch, as it is read, into the kind of record that the measure takes."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from lshjoin.data.batch import Batch, with_origin
from lshjoin.data.dense import as_sparse, bit_batch, rows_of, sparse_parts
from lshjoin.data.survey import FILLED, ONE_TOKEN, Survey
from lshjoin.errors import InputError
from lshjoin.io.priority import with_priorities
from lshjoin.io.schema import InputSchema
from lshjoin.measures.base import Measure
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_MAX_COORDINATE = 1e100  # so that no sum of squares overflows
_MAX_DISTANCE = 1e140  # It leaves room for any idf under `ANY_RADIUS`.


def input_schema(spec: JobSpec, other: InputSchema | None = None) -> InputSchema:
    """A schema that has yet to be settled, for one side of a job. `other` is that of the left side or the index."""
    expectation = (
        measure_type(spec.measure, spec.weights, False, spec.kind).expectation() if spec.measure else None
    )
    if spec.weights == "tfidf" and expectation in (None, "weights"):
        expectation = "sets"  # Only terms have document frequencies.
    least_mean = float(spec.threshold or 0)
    return InputSchema(dataclasses.replace(spec, expectation=expectation, least_mean=least_mean), other)


def adapted(
    batches: Iterable[Batch], schema: InputSchema, spec: JobSpec, context: Context
) -> Iterator[Batch]:
    """Convert each batch to a kind that the job's measure takes, or that the batch's default measure does."""
    has_warned = False
    for read in batches:
        batch = read if spec.keep == "first" else with_priorities(read, spec.keep, spec.missing)
        measure = measure_type(spec.measure, spec.weights, batch.carries_weights, spec.kind)
        if measure.expectation() == "bits" and not has_warned and _has_non_binary_values(batch):
            has_warned = True
            context.warn(
                f"{measure.name} takes each non-zero value of {batch.locations.name} for a 1; "
                "did you mean -m manhattan, or --as bits?"
            )
        if measure.expectation() == "bits" and _may_hold_strings(batch, schema, spec):
            sizes = np.diff(batch.offsets)
            schema.survey += Survey(
                Counter({(FILLED,): int((sizes > 0).sum()), (ONE_TOKEN,): int((sizes == 1).sum())})
            )
        if measure.compares_points:
            if spec.power and spec.power < 1 and not spec.has_bound:
                _check_reach(batch, spec.power)
            yield _for_distance(batch, measure, spec.weights)
        else:
            yield _for_similarity(batch, measure, spec.weights, schema.holds_bits)


def _may_hold_strings(batch: Batch, schema: InputSchema, spec: JobSpec) -> bool:
    """Whether texts were split into tokens by default, where comparing them whole would give other pairs."""
    is_default = not (spec.kind or spec.tokens or spec.reads_as_first_release)
    is_text = schema.reading is not None and schema.reading.storage in ("lines", "text")
    return is_default and is_text and batch.vector_type is None and spec.radius != 0


def _for_similarity(batch: Batch, measure: type[Measure], weights: str, holds_bits: bool) -> Batch:
    if (vector_type := batch.vector_type) is None:
        return batch
    # A matrix of booleans holds sets, as a rule, and a term weighting needs terms.
    stays_dense = holds_bits if vector_type.is_bits else weights == "raw"
    if not (stays_dense and vector_type.kind in measure.kinds):
        return as_sparse(batch)
    # A row of zeros is similar to nothing, and so becomes an empty record.
    present = np.diff(batch.offsets) > 0
    present[present] = filled = np.asarray(rows_of(batch.keys, vector_type).any(axis=1))
    words = batch.keys if filled.all() else batch.keys.reshape(len(filled), -1)[filled].reshape(-1)
    offsets = np.concatenate(([0], np.cumsum(present))) * vector_type.words
    return dataclasses.replace(batch, offsets=offsets, keys=words)


def _for_distance(batch: Batch, measure: type[Measure], weights: str) -> Batch:
    if measure.reads_weights:
        _check_coordinates(batch)
    present = np.diff(batch.offsets) > 0
    if batch.kind == "vectors" and "bits" in measure.kinds and batch.vector_type:
        flags = rows_of(batch.keys, batch.vector_type)[:, : batch.vector_type.width] != 0
        bits = bit_batch(flags, present, batch.locations)
        batch = dataclasses.replace(batch, offsets=bits.offsets, keys=bits.keys, vector_type=bits.vector_type)
    if batch.vector_type and batch.kind in measure.kinds and (batch.kind == "bits" or weights == "raw"):
        return dataclasses.replace(batch, vector_type=batch.vector_type._replace(has_origin=True))
    batch = as_sparse(batch)
    return with_origin(batch, present | batch.stated, measure.reads_weights)


def _values(batch: Batch) -> Array:
    if batch.vector_type is not None and not batch.vector_type.is_bits:
        return rows_of(batch.keys, batch.vector_type).reshape(-1)
    return np.empty(0) if batch.weights is None else batch.weights


def _has_non_binary_values(batch: Batch) -> bool:
    values = _values(batch)
    return batch.carries_weights and bool(((values != 0) & (values != 1)).any())


def _check_coordinates(batch: Batch) -> None:
    values = _values(batch)
    if len(huge := np.flatnonzero(np.abs(values) > np.float64(_MAX_COORDINATE))):
        per_key = len(values) // len(batch.keys)
        record = int(np.searchsorted(batch.offsets, huge[0] // per_key, "right")) - 1
        raise InputError(
            f"{batch.locations.describe(record)}: has a value past {_MAX_COORDINATE:g}; scale the data down"
        )


def _check_reach(batch: Batch, power: float) -> None:
    """Refuse records whose distances could overflow: the root of a small power grows very fast."""
    for part in sparse_parts(batch):
        terms = np.ones(len(part.keys)) if part.weights is None else np.abs(part.weights) ** power
        sums = np.bincount(np.repeat(np.arange(len(part)), np.diff(part.offsets)), terms)
        if len(far := np.flatnonzero(2 * sums > _MAX_DISTANCE**power)):
            raise InputError(
                f"{part.locations.describe(int(far[0]))}: its distances at --power {power:g} may pass "
                f"{_MAX_DISTANCE:g}; raise --power, or give --radius"
            )
