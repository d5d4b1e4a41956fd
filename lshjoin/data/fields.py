"""Records of several fields.

Until they are arranged for a search, they travel as one bag of tokens, whose keys say which field each is from.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lshjoin.data.batch import Batch, span_items
from lshjoin.data.dataset import NO_BLOCKS, Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.keys import number_keys, numbers_of
from lshjoin.data.model import Kind, Records
from lshjoin.runtime.jit import Array, kernel

MISSING = -1
_FIELD_SHIFT = np.uint64(58)
# A field keeps this much of the number that a key stands for. That is all of a character's, and of any small number.
_CONTENT = np.uint64((1 << 58) - 1)


def joined_fields(fields: Sequence[Batch]) -> Batch:
    """One batch of the same records, given a batch of tokens for each of their fields."""
    offsets = np.sum([field.offsets for field in fields], axis=0)
    keys, starts = np.empty(offsets[-1], np.uint64), offsets[:-1].copy()
    weights = np.ones(len(keys)) if any(field.weights is not None for field in fields) else None
    for number, field in enumerate(fields):
        entries = span_items(starts, sizes := np.diff(field.offsets))
        keys[entries] = number_keys(numbers_of(field.keys) & _CONTENT | np.uint64(number) << _FIELD_SHIFT)
        if weights is not None and field.weights is not None:
            weights[entries] = field.weights
        starts += sizes
    return Batch(offsets, keys, weights, fields[0].locations)


def fields_of(keys: Array) -> Array:
    """The number of the field that each of these tokens is from."""
    return (numbers_of(keys) >> _FIELD_SHIFT).astype(np.uint8)


def field_sizes(offsets: Array, fields: Array, count: int) -> Array:
    """The number of tokens that each record has in each of so many fields, given the field of each entry."""
    _count_entries(offsets, fields, sizes := np.zeros((count, len(offsets) - 1), np.int32))
    return sizes


@kernel
def _count_entries(offsets: Array, fields: Array, sizes: Array) -> None:
    for record in range(len(offsets) - 1):
        for field in fields[offsets[record] : offsets[record + 1]]:
            sizes[field, record] += 1


def split_fields(records: Records, count: int) -> Iterator[Records]:
    """Each field of the records, as one side without blocks."""
    by_key = fields_of(records.keys)
    by_entry = by_key.take(records.tokens)
    for number, sizes in enumerate(field_sizes(records.offsets, by_entry, count)):
        is_own, is_own_key = by_entry == number, by_key == number
        yield Records(
            np.concatenate(([0], np.cumsum(sizes))),
            (np.cumsum(is_own_key) - 1).astype(np.uint32).take(records.tokens[is_own]),
            None if records.weights is None else records.weights[is_own],
            number_keys(numbers_of(records.keys[is_own_key]) & _CONTENT),
            locations=records.locations,
        )


@dataclass(frozen=True)
class FieldRecords(Dataset):
    """Records, ordered by side, each of which has at most one of the distinct values of each field."""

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
        return int(sum(field.nbytes for field in self.fields) + self.values.nbytes + 100 * self.records)

    @property
    def verifying_work(self) -> Array:
        return self.sizes

    def block_keys(self) -> Array:
        return self.blocks

    def _subset(self, positions: Array, right_start: int) -> "FieldRecords":
        return dataclasses.replace(
            self,
            values=self.values.take(positions, axis=1),
            blocks=self.blocks[positions] if len(self.blocks) else NO_BLOCKS,
            sizes=self.sizes[positions],
            groups=self.groups[positions],
            right_start=right_start,
        )


def arrange_fields(
    records: Records, fields: Sequence[tuple[Dataset, DuplicateGroups]]
) -> tuple[FieldRecords, DuplicateGroups]:
    """Bring the arranged fields of `records` together.

    Only identical records that have every field are collapsed, since any others do not give each other the best score.
    """
    values, sizes = np.full((len(fields), len(records)), MISSING, np.int32), np.diff(records.offsets)
    for row, (dataset, groups) in zip(values, fields, strict=True):
        row[groups.members] = np.repeat(dataset.groups, groups.sizes)
    numbers = np.flatnonzero(sizes)
    is_right = numbers >= (len(records) if records.right_start is None else records.right_start)
    blocks = NO_BLOCKS if records.blocks is None else records.blocks[numbers]
    keys = [*values[:, numbers], *filter(len, [blocks]), is_right]
    order = np.lexsort(keys)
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
        -1 if records.right_start is None else int(np.count_nonzero(firsts < records.right_start)),
    )
    return dataset, DuplicateGroups(np.append(starts, len(members)), members.astype(np.uint32))
