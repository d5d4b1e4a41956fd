"""Joining the labels of one side's batches, and checking its ids."""

from collections.abc import Sequence

import pyarrow as pa

from lshjoin.errors import InputError
from lshjoin.records.batch import Batch
from lshjoin.records.model import Labels


def join_labels(batches: Sequence[Batch]) -> Labels:
    """The labels of all `batches`, in order."""
    ids = [batch.labels.ids for batch in batches if batch.labels.ids is not None]
    if 0 < len(ids) < len(batches):
        raise InputError("some inputs of one side name their records and others do not; give them one format")
    names = batches[0].labels.shown if batches else {}
    shown = {name: _concatenate([batch.labels.shown[name] for batch in batches]) for name in names}
    labels = Labels(_concatenate(ids) if ids else None, shown)
    if (
        labels.ids is not None
        and len(labels.ids.drop_null().unique()) < len(labels.ids) - labels.ids.null_count
    ):
        _refuse_repeat(labels.ids, batches)
    return labels


def _concatenate(parts: list[pa.Array]) -> pa.Array:
    try:
        tables = [pa.table({"values": part}) for part in parts]
        return pa.concat_tables(tables, promote_options="permissive").column(0).combine_chunks()
    except pa.ArrowException as error:
        raise InputError(f"an id or shown column changes type ({error}); give it one type") from None


def _refuse_repeat(ids: pa.Array, batches: Sequence[Batch]) -> None:
    seen: dict[object, str] = {}
    places = (f"{b.places[0]} {n}" for b in batches for n in b.places[1] or range(len(b)))
    for value, place in zip(ids.to_pylist(), places, strict=True):
        if value is not None and value in seen:
            raise InputError(f"{place}: the id {value!r} repeats that of {seen[value]}; ids must be distinct")
        seen[value] = place
