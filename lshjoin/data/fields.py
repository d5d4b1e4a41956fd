"""Records of several fields: as they are read, and arranged for a search."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lshjoin.data.batch import Batch, TokenBatch, as_tokens, concatenate, span_items, stable_order
from lshjoin.data.dataset import NO_BLOCKS, SEARCH_BYTES, Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.keys import number_keys, numbers_of
from lshjoin.data.model import Kind
from lshjoin.data.strings import StringBatch
from lshjoin.runtime.jit import Array
from lshjoin.runtime.threads import split_by_work

_ENTRIES_PER_PART = 1 << 18
MISSING = -1
_FIELD_SHIFT = np.uint64(58)
# In a digest, a field keeps this much of the number that a key stands for, which is all of a character's.
_CONTENT = np.uint64((1 << 58) - 1)


@dataclass(frozen=True)
class FieldBatch(Batch):
    """Records of several fields, with a batch of tokens or of strings for each. A record has all their entries."""

    fields: tuple[Batch, ...]

    @classmethod
    def of(cls, fields: Iterable[Batch], **facts: Any) -> Self:
        """The batch of these fields. `facts` are those of the whole records, such as their locations."""
        fields = tuple(fields)
        return cls(sum(field.offsets for field in fields[1:]) + fields[0].offsets, fields, **facts)

    @property
    def kind(self) -> Kind:
        return "fields"

    @property
    def columns(self) -> Sequence[Batch]:
        return self.fields

    def token_parts(self) -> Iterator[TokenBatch]:
        """A record is one bag of the tokens of all its fields, each marked with the number of its field."""
        spans = split_by_work(self.sizes + 1, _ENTRIES_PER_PART)
        return (self.part(*span)._as_bags() for span in spans or [(0, 0)])

    def _as_bags(self) -> TokenBatch:
        fields, starts = list(map(as_tokens, self.fields)), self.offsets[:-1].copy()
        keys = np.empty(self.entries, np.uint64)
        weights = np.ones(len(keys)) if any(field.weights is not None for field in fields) else None
        for number, field in enumerate(fields):
            entries = span_items(starts, field.sizes)
            keys[entries] = number_keys(numbers_of(field.keys) & _CONTENT | np.uint64(number) << _FIELD_SHIFT)
            if weights is not None and field.weights is not None:
                weights[entries] = field.weights
            starts += field.sizes
        return TokenBatch(self.offsets, keys, weights, **self.facts())

    def take(self, rows: slice | Array) -> Self:
        return replace(super().take(rows), fields=tuple(field.take(rows) for field in self.fields))

    def emptied(self, is_emptied: Array) -> Self:
        return self.of((field.emptied(is_emptied) for field in self.fields), **self.facts())

    def concat(self, batches: deque[Batch]) -> Self:
        by_field = list(map(deque, zip(*(batch.columns for batch in batches), strict=True)))
        batches.clear()
        fields = list(map(concatenate, by_field))
        return self.of(fields, locations=fields[0].locations)

    def to_arrays(self) -> dict[str, Array]:
        return {"offsets": self.offsets} | {
            f"{number}/{name}": values
            for number, field in enumerate(self.fields)
            for name, values in field.to_arrays().items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], **facts: Any) -> Self:
        by_field: dict[str, dict[str, Array]] = {}
        for path, values in arrays.items():
            number, _, name = path.rpartition("/")
            by_field.setdefault(number, {})[name] = values
        del by_field[""]  # This holds the offsets of the whole records.
        fields = []
        for field in by_field.values():
            batch_type = StringBatch if "characters" in field else TokenBatch
            fields.append(batch_type.from_arrays(field, locations=facts["locations"]))
        return cls(arrays["offsets"], tuple(fields), **facts)


def token_columns(batch: Batch) -> dict[int, TokenBatch]:
    """Those of the batch's `columns` that hold tokens, by their numbers."""
    return {number: column for number, column in enumerate(batch.columns) if isinstance(column, TokenBatch)}


def column_keys(keys: Array, number: int) -> Array:
    """Shift the `keys` of a column by its number, so that equal tokens in different columns are counted apart."""
    return keys + np.uint64(number) if number else keys


@dataclass(frozen=True)
class FieldRecords(Dataset):
    """Records of several fields, ordered by side. A record refers to at most one distinct value of each field."""

    fields: tuple[Dataset, ...]  # These are each field's values, from both sides together.
    values: Array  # int32[fields, records]: the position of the record's value, or `MISSING`
    blocks: Array  # uint64; empty without `--block-by`
    sizes: Array  # int64: the tokens and characters of all its fields
    groups: Array
    right_start: int

    @property
    def kind(self) -> Kind:
        return "fields"

    @property
    def nbytes(self) -> int:
        # The fields are searched one at a time, and the method counts that.
        values = sum(field.nbytes - SEARCH_BYTES * field.records for field in self.fields)
        return int(values + self.values.nbytes + 100 * self.records)

    @property
    def verifying_work(self) -> Array:
        return self.sizes

    def block_keys(self) -> Array:
        return self.blocks

    def _subset(self, positions: Array, right_start: int) -> "FieldRecords":
        return replace(
            self,
            values=self.values.take(positions, axis=1),
            blocks=self.blocks[positions] if len(self.blocks) else NO_BLOCKS,
            sizes=self.sizes[positions],
            groups=self.groups[positions],
            right_start=right_start,
        )


def arrange_fields(
    records: FieldBatch, right_start: int | None, fields: Sequence[tuple[Dataset, DuplicateGroups]]
) -> tuple[FieldRecords, DuplicateGroups]:
    """Bring the arranged fields of `records` together.

    Only identical records that have every field are collapsed, since any others do not give each other the best score.
    """
    values, sizes = np.full((len(fields), len(records)), MISSING, np.int32), records.sizes
    for row, (dataset, groups) in zip(values, fields, strict=True):
        row[groups.members] = np.repeat(dataset.groups, groups.sizes)
    numbers = np.flatnonzero(sizes)
    is_right = numbers >= (len(records) if right_start is None else right_start)
    blocks = NO_BLOCKS if records.blocks is None else records.blocks[numbers]
    keys = [*values[:, numbers], *filter(len, [blocks]), is_right]
    order = np.arange(len(numbers))
    for key in keys:  # This is what `np.lexsort` does, but far sooner.
        order = order[stable_order(key[order] - MISSING if key.dtype == values.dtype else key[order])]
    members = numbers[order]
    is_first = (values[:, members] == MISSING).any(axis=0)
    is_first[:1] = True
    for key in keys:
        is_first[1:] |= np.diff(key[order]) != 0
    starts = np.flatnonzero(is_first)
    firsts = members[starts]
    dataset = FieldRecords(
        tuple(dataset for dataset, _ in fields),
        values.take(firsts, axis=1),
        NO_BLOCKS if records.blocks is None else records.blocks[firsts],
        sizes[firsts],
        np.arange(len(firsts), dtype=np.uint32),
        -1 if right_start is None else int(np.count_nonzero(firsts < right_start)),
    )
    return dataset, DuplicateGroups(np.append(starts, len(members)), members.astype(np.uint32))
