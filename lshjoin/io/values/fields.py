"""From several columns to a batch of records that have a field for each."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch, TokenBatch, as_tokens, offsets_of
from lshjoin.data.column_types import is_text
from lshjoin.data.digest import content_sums
from lshjoin.data.fields import FieldBatch
from lshjoin.data.model import LENGTH, SPELLING, Labels, SourceLocations
from lshjoin.data.survey import LACKING, OUT_OF_REACH, DistinctValues, Survey, Topic
from lshjoin.errors import InputError
from lshjoin.io.values.decode import as_texts, decode, spelled_by_value, storage_for
from lshjoin.io.values.guess import as_field_keys
from lshjoin.io.values.reading import Reading, usual_reading
from lshjoin.options.choices import EQUAL
from lshjoin.options.fields import Field
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import as_numpy, to_arrow, with_nulls

_ROUNDING = 1e-9


def decode_fields(
    columns: Sequence[pa.Array], reading: Reading, locations: SourceLocations, options: ReadOptions
) -> Batch:
    """Make a record of each row. One that has a bad value in any field is skipped whole."""
    fields, is_bad = list[Batch](), np.zeros(len(locations.numbers), np.bool_)
    marks = {name: np.zeros(len(is_bad), np.int64) for name in (LENGTH, SPELLING)}
    equal_values = {}
    for number, (field, stored) in enumerate(zip(options.fields, columns, strict=True)):
        # White space alone is how many tables write a missing value, and two of those must not count as agreeing.
        column = with_nulls(stored, pc.utf8_is_space(stored)) if is_text(stored.type) else stored
        settled = reading.fields[number] if reading.fields else None
        try:
            batch = _decode_field(field, column, settled, locations, options)
        except InputError as error:
            raise InputError(f"{as_field_keys(str(error))} (in the field {field.column!r})") from None
        if batch.skipped:
            is_bad |= (batch.sizes == 0) & (as_numpy(pc.binary_length(as_texts(column)), np.int64) > 0)
        for name, values in batch.labels.shown.items():
            marks[name] += as_numpy(values, np.int64)
        if field.measure == EQUAL and not pa.types.is_nested(column.type):
            equal_values[f"field {number}"] = DistinctValues.of(as_texts(spelled_by_value(column)))
        if field.measure == EQUAL:
            batch = _as_one_token(batch)
        fields.append(batch if batch.kind == "strings" else as_tokens(batch))
    wanted = {LENGTH: options.marks_lengths, SPELLING: options.marks_spelling}
    fields = [field.emptied(is_bad) for field in fields] if is_bad.any() else fields
    return FieldBatch.of(
        fields,
        locations=locations,
        survey=Survey(_count_out_of_reach(fields, options), equal_values),
        labels=Labels(shown={name: to_arrow(marks[name]) for name in marks if wanted[name]}),
        skipped=int(is_bad.sum()),
        caveat=next((field.caveat for field in fields if field.caveat), None),
    )


def _count_out_of_reach(fields: Sequence[Batch], options: ReadOptions) -> Counter[Topic]:
    """Count the records that cannot reach the threshold, by their best score and by the fields that they lack."""
    is_filled = np.array([field.sizes > 0 for field in fields])
    weights = np.array([field.weight for field in options.fields])
    best = (is_filled * (weights / weights.sum())[:, None]).sum(axis=0)
    is_short = (best > 0) & (best < options.least_mean - _ROUNDING)
    scores, counts = np.unique(best[is_short].round(4), return_counts=True)
    found = Counter[Topic]()
    for score, count in zip(scores.tolist(), counts.tolist(), strict=True):
        found[OUT_OF_REACH, str(score)] = count
    for field, filled in zip(options.fields, is_filled, strict=True):
        found[LACKING, field.column] = int(np.count_nonzero(is_short & ~filled))
    return +found


def _decode_field(
    field: Field, column: pa.Array, settled: Reading | None, locations: SourceLocations, options: ReadOptions
) -> Batch:
    if column.null_count == len(column):
        return TokenBatch(np.zeros(len(column) + 1, np.int64), np.empty(0, np.uint64), locations=locations)
    options, storage = options.for_field(field), storage_for(column.type)
    reading = settled.for_storage(storage, options) if settled else usual_reading(storage, options)
    if reading.kind == "bits" and not settled:
        cause = "the first records show no bits to go by"
        raise InputError(f"{locations.name}: {cause}; put one that has some first")
    if reading.kind != "text" and not field.tokens:  # The options for text are meant for the other fields.
        options = options.without_text_options()
    values = spelled_by_value(column) if reading.kind == "text" else column
    batch = decode(values, reading, locations, options)
    if field.measure is None and (batch.carries_weights or batch.kind == "vectors"):
        raise InputError(f"{locations.name}: has numbers, which jaccard would ignore; give `measure=cosine`")
    return batch


def _as_one_token(strings: Batch) -> TokenBatch:
    """Make one token of each whole string, so that two values either are equal or have nothing in common."""
    is_present = strings.sizes > 0
    return TokenBatch(offsets_of(is_present), content_sums(strings)[is_present], locations=strings.locations)
