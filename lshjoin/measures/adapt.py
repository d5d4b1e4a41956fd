"""Bringing each batch, as it is read, into the kind of record that the measure takes."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable, Iterator

from lshjoin.data.batch import Batch, as_tokens, with_origin
from lshjoin.data.dense import VectorBatch, bit_batch
from lshjoin.data.survey import FILLED, ONE_TOKEN, Survey
from lshjoin.io.priority import with_priorities
from lshjoin.io.schema import InputSchema
from lshjoin.measures.base import Measure
from lshjoin.measures.choice import choose_measure
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context


def adapted(
    batches: Iterable[Batch], schema: InputSchema, spec: JobSpec, context: Context
) -> Iterator[Batch]:
    """Convert each batch to a kind that the job's measure takes, or that the batch's default measure does."""
    has_warned, measure_for = False, functools.cache(functools.partial(choose_measure, spec))
    for read in batches:
        batch = read if spec.keep == "first" else with_priorities(read, spec.keep, spec.missing)
        measure = measure_for(batch.carries_weights)
        if measure.expectation() == "bits" and not has_warned and _has_non_binary_values(batch):
            has_warned = True
            context.warn(
                f"{measure.name} takes each non-zero value of {batch.locations.name} for a 1; "
                "did you mean -m manhattan, or --as bits?"
            )
        if measure.expectation() == "bits" and _may_hold_strings(batch, schema, spec):
            filled, single = int((batch.sizes > 0).sum()), int((batch.sizes == 1).sum())
            schema.survey += Survey(Counter({(FILLED,): filled, (ONE_TOKEN,): single}))
        if measure.compares_points:
            batch = _for_distance(batch, measure, spec.weights)
        elif isinstance(batch, VectorBatch):
            batch = _for_similarity(batch, measure, spec.weights, schema.holds_bits)
        measure.check_values(batch)
        yield batch


def _may_hold_strings(batch: Batch, schema: InputSchema, spec: JobSpec) -> bool:
    """Whether texts were split into tokens by default, where comparing them whole would give other pairs."""
    is_default = not (spec.kind or spec.tokens or spec.reads_as_first_release)
    is_text = schema.reading is not None and schema.reading.storage in ("lines", "text")
    return is_default and is_text and batch.kind == "tokens" and spec.radius != 0


def _for_similarity(batch: VectorBatch, measure: Measure, weights: str, holds_bits: bool) -> Batch:
    """Keep the rows dense if the similarity can compare them so, and otherwise turn them into tokens."""
    # A matrix of booleans holds sets, as a rule, and a term weighting needs terms.
    stays_dense = holds_bits if batch.kind == "bits" else weights == "raw"
    if not (stays_dense and batch.kind in measure.kinds):
        return as_tokens(batch)
    # A row of zeros is similar to nothing, and so becomes an empty record.
    is_zero = batch.sizes > 0
    is_zero[is_zero] = ~batch.matrix.any(axis=1)
    return batch.emptied(is_zero) if is_zero.any() else batch


def _for_distance(batch: Batch, measure: Measure, weights: str) -> Batch:
    """Convert the batch to a kind that the distance compares. A row of zeros stays a record, at the origin."""
    present = batch.sizes > 0
    if isinstance(batch, VectorBatch) and batch.kind == "vectors" and "bits" in measure.kinds:
        flags = batch.matrix[:, : batch.vector_type.width] != 0
        batch = dataclasses.replace(bit_batch(flags, present, batch.locations), **batch.facts())
    stays_dense = batch.kind == "bits" or weights == "raw"
    if isinstance(batch, VectorBatch) and stays_dense and batch.kind in measure.kinds:
        return dataclasses.replace(batch, vector_type=batch.vector_type._replace(has_origin=True))
    tokens = as_tokens(batch)
    return with_origin(tokens, present | tokens.stated, measure.reads_weights)


def _has_non_binary_values(batch: Batch) -> bool:
    if not batch.carries_weights or batch.kind == "bits":
        return False
    values = batch.matrix if isinstance(batch, VectorBatch) else as_tokens(batch).weights
    return values is not None and bool(((values != 0) & (values != 1)).any())
