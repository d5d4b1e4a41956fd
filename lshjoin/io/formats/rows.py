"""The columns of a table to records and their labels, whatever file the table came from."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lshjoin.data.batch import Batch, count_tokens, keep_entries
from lshjoin.data.column_types import plain
from lshjoin.data.keys import value_keys
from lshjoin.data.model import DefaultColumn, Labels, SourceLocations
from lshjoin.errors import InputError
from lshjoin.io.formats.block_keys import block_keys, legacy_caveat
from lshjoin.io.formats.vectors import holds_vectors, vector_batch
from lshjoin.io.lines import refuse_unless_skipping
from lshjoin.io.tokenise import tokenise
from lshjoin.options.table import ReadOptions

_BYTES_PER_BATCH = 1 << 21
_MAX_LISTED = 40


class Rows(NamedTuple):
    """Part of a table, with the columns that were selected, in that order. A skipped row is all nulls."""

    locations: SourceLocations
    columns: list[pa.Array]
    skipped: Sequence[int] = ()


class Selection:
    """Which columns of a table make up records: the content, then the id, the block and the shown ones."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.default_column: DefaultColumn | None = None  # known once the columns have been chosen
        self._labels = [
            name for name in (options.id_column, *options.block_by, *options.show) if name is not None
        ]

    @property
    def expected(self) -> list[str]:
        """Names by which to know the header."""
        return [*(self.options.columns or ["text"]), *self._labels]

    def must_guess(self, names: Sequence[str]) -> bool:
        """Whether `choose` has to find the content by the types of the columns."""
        return not (self.options.columns or matching_columns(names, "text"))

    def choose(self, table: str, names: Sequence[str], textual: Sequence[str]) -> list[str]:
        """The table's own names for the columns. `textual` are those that could be the content."""
        labels = [find_column(table, names, name) for name in self._labels]
        if self.options.columns:
            return [*(find_column(table, names, name) for name in self.options.columns), *labels]
        spoken_for = labels[: len(labels) - len(self.options.show)]
        if matching_columns(names, "text"):
            content = [find_column(table, names, "text")]
        else:
            content = [name for name in textual if name not in spoken_for]
        if len(content) != 1:
            raise InputError(f"{table}: choose what to compare with --column; {list_columns(names)}")
        self.default_column = DefaultColumn(table, content[0], names[:_MAX_LISTED])
        return [*content, *labels]

    def batch(self, rows: Rows) -> Batch:
        split = len(rows.columns) - len(self._labels)
        content, labels = rows.columns[:split], dict(zip(self._labels, rows.columns[split:], strict=True))
        ids, skipped = labels.get(self.options.id_column), set(rows.skipped)  # type: ignore[arg-type]
        block_columns, legacy = [labels[name] for name in self.options.block_by], self.options.legacy_keys
        try:
            if ids is not None and (missing := set(_missing(ids).tolist()) - skipped):
                refuse_unless_skipping(
                    rows.locations.describe(min(missing)),
                    "the id is missing; give the record one",
                    self.options,
                )
                skipped |= missing
                kept = pa.array(np.arange(len(ids)), mask=np.isin(np.arange(len(ids)), list(skipped)))
                content, ids = [column.take(kept) for column in content], ids.take(kept)
            batch = _content(content, rows.locations, self.options)
            blocks = block_keys(block_columns, legacy) if block_columns else None
            caveat = legacy_caveat(block_columns[0]) if block_columns and legacy else None
        except pa.ArrowException as error:
            raise InputError(
                f"{rows.locations.describe(0)} on: a column is not text, numbers or tokens ({error}); "
                "check the column names"
            ) from None
        return replace(
            batch,
            labels=Labels(ids, {name: labels[name] for name in self.options.show}),
            blocks=blocks,
            default_column=self.default_column,
            caveat=caveat or batch.caveat,
            skipped=len(skipped) + batch.skipped,
        )


def matching_columns(names: Sequence[str], wanted: str) -> list[str]:
    """The columns of that name, or else of that name in another case or with spaces around it."""
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if name.strip().casefold() == wanted.strip().casefold()]


def find_column(table: str, names: Sequence[str], wanted: str) -> str:
    found = matching_columns(names, wanted)
    if len(found) != 1:
        raise InputError(
            f"{table}: has {len(found) or 'no'} columns named {wanted!r}; {list_columns(names)}. "
            "If the header is misread, give --delimiter, --skip-rows or --no-header"
        )
    return found[0]


def list_columns(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else ""
    return f"its columns are {', '.join(repr(name[:60]) for name in names[:_MAX_LISTED])}{more}"


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_list(kind: pa.DataType) -> bool:
    return (pa.types.is_nested(kind) or isinstance(kind, pa.FixedShapeTensorType)) and hasattr(
        kind, "value_type"
    )


def choose_from_schema(
    table: str, schema: pa.Schema, selection: Selection, labels_only: Container[str] = ()
) -> list[str]:
    """The names of the selected columns. One of `labels_only` is never guessed to be the content."""
    if b"lshjoin" in (schema.metadata or {}) and selection.expected[0] == "text":
        raise InputError(
            f"{table}: was written by lshjoin, and holds no records; give the input that it was made from"
        )
    textual = [field.name for field in schema if is_text(field.type) or is_list(field.type)]
    return selection.choose(table, schema.names, [name for name in textual if name not in labels_only])


def arrow_rows(table: str, parts: Iterable[pa.RecordBatch], names: list[str]) -> Iterator[Rows]:
    """The columns `names` of Arrow batches, cut to a modest size."""
    start = 0
    for part in parts:
        columns = [plain(part.column(name)) for name in names]
        step = max(_BYTES_PER_BATCH * len(part) // max(sum(column.nbytes for column in columns), 1), 1)
        for first in range(0, len(part), step):
            numbers = range(start + first, start + min(first + step, len(part)))
            yield Rows(
                SourceLocations(table, "row", numbers), [column.slice(first, step) for column in columns]
            )
        start += len(part)


def _missing(ids: pa.Array) -> np.ndarray:
    absent = (
        pc.equal(pc.binary_length(ids), 0).fill_null(True)
        if is_text(ids.type)
        else ids.is_null(nan_is_null=True)
    )
    return np.asarray(pc.indices_nonzero(absent).to_numpy())


def _text(column: pa.Array) -> pa.Array:
    """A missing value is an empty text, and so is NaN, which is how a data frame marks one."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(column.is_null(nan_is_null=True), None, column)
    return column.cast(pa.large_string()).fill_null("")


def _content(columns: list[pa.Array], locations: SourceLocations, options: ReadOptions) -> Batch:
    if not (options.packed_bits or any(is_list(column.type) for column in columns)):
        texts = [_text(column) for column in columns]
        joined = (
            texts[0]
            if len(texts) == 1
            else pc.binary_join_element_wise(*texts, pa.scalar(" ", pa.large_string()))
        )
        return tokenise(joined, options, locations)
    if len(columns) > 1 or options.tokens:
        raise InputError(
            f"{locations.name}: a column of lists or bits is no text; give it alone, and without --tokens"
        )
    if options.packed_bits or holds_vectors(columns[0].type.value_type, options):
        return vector_batch(columns[0], locations, options)
    values = columns[0].flatten()
    offsets = np.concatenate(
        ([0], np.cumsum(columns[0].value_lengths().fill_null(0).to_numpy(), dtype=np.int64))
    )
    if values.null_count:
        offsets = keep_entries(offsets, values.is_valid().to_numpy(zero_copy_only=False))
    return count_tokens(offsets, value_keys(values.drop_null(), options.legacy_keys), locations)
