"""Joining the labels of one side's batches, and checking its ids."""

from collections.abc import Sequence

import pyarrow as pa

from lshjoin.data.column_types import common_type, converted, storage_of
from lshjoin.data.model import Labels, SourceLocations, describe_record
from lshjoin.data.spelling import as_text, reported_values
from lshjoin.errors import InputError
from lshjoin.runtime.arrow_arrays import is_binary


def join_labels(parts: Sequence[Labels], locations: Sequence[SourceLocations]) -> Labels:
    """The labels of all `parts`, which were read at `locations`. Repeated ids are refused."""
    labels = concatenate_labels(parts, locations)
    if labels.ids is not None:
        check_distinct(labels.ids, locations)
    return labels


def concatenate_labels(parts: Sequence[Labels], locations: Sequence[SourceLocations]) -> Labels:
    """The labels of all `parts`, each column in one type that holds all its values."""
    ids = [part.ids for part in parts if part.ids is not None]
    if 0 < len(ids) < len(parts):
        raise InputError(
            f"{locations[-1].name}: only some of the inputs name their records; give them one format"
        )
    names = parts[0].shown if parts else ()
    shown = {name: _concatenate([part.shown[name] for part in parts], locations) for name in names}
    return Labels(_concatenate(ids, locations) if ids else None, shown)


def check_distinct(ids: pa.Array, locations: Sequence[SourceLocations]) -> None:
    """Refuse ids that repeat, naming both of their `locations`."""
    if pa.types.is_nested(ids.type):
        raise InputError(
            f"{locations[0].name}: the ids are of type {ids.type}; choose an --id-column of text or numbers"
        )
    # Bytes that differ are still refused if the output would spell them alike.
    values = as_text(ids) if is_binary(ids.type) else storage_of(ids)
    if len(values.drop_null().unique()) == len(ids) - ids.null_count:
        return
    seen: dict[object, int] = {}
    for record, value in enumerate(reported_values(ids)):
        if value is not None and seen.setdefault(value, record) != record:
            raise InputError(
                f"{describe_record(locations, record)}: the id {value!r} repeats that of "
                f"{describe_record(locations, seen[value])}; {_remedy_for_repeats(locations)}"
            )


def _remedy_for_repeats(locations: Sequence[SourceLocations]) -> str:
    """What to do about an id that repeats. Some formats name their records without any `--id-column`."""
    if locations[0].unit == "file":
        return "give each file once"
    names = {run.name for part in locations for run in part.by_file()}
    if locations[0].unit == "node" or (len(names) > 1 and all(".fps" in name.lower() for name in names)):
        return "make the ids distinct, or join the files into one with `cat`"
    return "make the ids distinct, or leave out --id-column"


def _concatenate(parts: list[pa.Array], locations: Sequence[SourceLocations]) -> pa.Array:
    try:
        kind = common_type(parts)
        column = pa.chunked_array([converted(part, kind) for part in parts], kind)
        # Arrow's plain strings hold 2 GiB at most, and so do the batches of output taken from them.
        if column.type in (pa.string(), pa.large_string()):
            # Sources of rows, such as Parquet and Arrow, have types of their own, which are kept.
            stays_large = locations[0].unit == "row" and column.type == pa.large_string()
            column = column.cast(pa.large_string() if column.nbytes > 1 << 30 or stays_large else pa.string())
        return column.combine_chunks()
    except pa.ArrowException as error:
        raise InputError(
            f"{locations[-1].name}: an id or shown column changes type ({error}); give it one type"
        ) from None
