"""Each batch, as it is read, into the shape that the measure compares."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from lshjoin.errors import InputError
from lshjoin.options import DISTANCES, SET_MEASURES, default_measure
from lshjoin.records.batch import Batch, with_origin
from lshjoin.records.dense import CommonForm, as_sparse, bit_batch, rows_of
from lshjoin.records.huge import check_joinable
from lshjoin.records.model import Form, Places
from lshjoin.records.options import ReadOptions
from lshjoin.runtime.run import Run

_MOST_COORDINATE = 1e100  # so that no sum of squares overflows


def compares_rows(measure: str, form: Form) -> bool:
    """Whether the measure has kernels for rows of this form. Other rows are compared as tokens."""
    return measure in (("hamming", *SET_MEASURES) if form.is_bits else ("cosine", "euclidean", "manhattan"))


def adapted(batches: Iterable[Batch], options: ReadOptions, run: Run) -> Iterator[Batch]:
    """The batches of one source, which must hold rows of one length or else tokens."""
    common, has_rows, has_warned = CommonForm(), False, False
    caveats = set[str]()
    for batch in (batches := iter(batches)):
        check_joinable(batch, batches, run)
        if batch.caveat and batch.caveat not in caveats:
            caveats.add(batch.caveat)
            run.warn(f"{batch.places.name}: {batch.caveat}")
        if len(batch.keys):
            common.add(batch.form, batch.places)
            has_rows |= batch.form is not None
            if has_rows and common.is_sparse:
                raise mixed_column(batch.places)
        if options.measure == "hamming" and not has_warned and (has_warned := _has_levels(batch)):
            run.warn(
                f"hamming takes each non-zero value of {batch.places.name} for a 1; did you mean -m manhattan?"
            )
        yield _adapt(batch, options)


def mixed_column(places: Places) -> InputError:
    """The error for a column whose records at `places` are not of the kind that the earlier ones are."""
    return InputError(
        f"{places.describe(0)} on: the column mixes vectors with tokens; "
        "write every number of a vector with a decimal point"
    )


def _values(batch: Batch) -> np.ndarray:
    if batch.form is not None and not batch.form.is_bits:
        return rows_of(batch.keys, batch.form).reshape(-1)
    return np.empty(0) if batch.weights is None else batch.weights


def _has_levels(batch: Batch) -> bool:
    values = _values(batch)
    return batch.carries_weights and bool(((values != 0) & (values != 1)).any())


def _adapt(batch: Batch, options: ReadOptions) -> Batch:
    measure = options.measure or default_measure(batch.carries_weights, options.weights)
    is_distance, is_weighted = measure in DISTANCES, measure in ("euclidean", "manhattan")
    if is_weighted and len(huge := np.flatnonzero(np.abs(_values(batch)) > np.float64(_MOST_COORDINATE))):
        per_key = len(_values(batch)) // len(batch.keys)
        record = int(np.searchsorted(batch.offsets, huge[0] // per_key, "right")) - 1
        raise InputError(
            f"{batch.places.describe(record)}: has a value past {_MOST_COORDINATE:g}; scale the data down"
        )
    if batch.form is None and not is_distance:
        return batch
    present = np.diff(batch.offsets) > 0
    if batch.form is not None and measure == "hamming" and not batch.form.is_bits:
        bits = bit_batch(rows_of(batch.keys, batch.form)[:, : batch.form.width] != 0, present, batch.places)
        batch = dataclasses.replace(batch, offsets=bits.offsets, keys=bits.keys, form=bits.form)
    if (form := batch.form) is None or not _stays_rows(measure, form, options):
        batch = as_sparse(batch)
        return with_origin(batch, present | batch.stated, is_weighted) if is_distance else batch
    if is_distance:
        return dataclasses.replace(batch, form=form._replace(has_origin=True))
    # A row of zeros is similar to nothing.
    present[present] = filled = np.asarray(rows_of(batch.keys, form).any(axis=1))
    words = batch.keys if filled.all() else batch.keys.reshape(len(filled), -1)[filled].reshape(-1)
    return dataclasses.replace(
        batch, offsets=np.concatenate(([0], np.cumsum(present))) * form.words, keys=words
    )


def _stays_rows(measure: str, form: Form, options: ReadOptions) -> bool:
    """A matrix of booleans holds sets, as a rule, and a term weighting needs terms."""
    is_wanted = (options.packed_bits or measure == "hamming") if form.is_bits else options.weights == "raw"
    return is_wanted and compares_rows(measure, form)
