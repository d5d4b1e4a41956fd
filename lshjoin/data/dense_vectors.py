"""Dense rows arranged for joining: the counterpart of a `TokenSets`."""

from dataclasses import dataclass, replace

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.dataset import NO_BLOCKS, RECORD_BYTES, SEARCH_BYTES, Dataset
from lshjoin.data.dense import VectorBatch, rows_of
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import Kind, SourceLocations, VectorType
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.memory import row_bytes
from lshjoin.runtime.mixing import mix
from lshjoin.runtime.threads import split_by_work

_VALUES_PER_TOKEN = 6  # verifying so many values of a row takes as long as one token of a sparse record


@dataclass(frozen=True)
class DenseVectors(Dataset):
    """Distinct rows, ordered by side. A subset of them shares `words` and `blocks`."""

    vector_type: VectorType
    words: Array  # uint64[rows, vector_type.words]
    blocks: Array  # uint64 by row; empty without `--block-by`
    rows: Array  # int64: each record's row
    sizes: Array  # int64: its set bits, or else the width
    groups: Array  # uint32: its number in `DuplicateGroups`
    right_start: int

    @classmethod
    def of_rows(
        cls, vector_type: VectorType, words: Array, blocks: Array, groups: Array, right_start: int = -1
    ) -> "DenseVectors":
        """Make a dataset with a record for each row of `words`."""
        if vector_type.is_bits:
            sizes = np.bitwise_count(words).sum(axis=1, dtype=np.int64)
        else:
            sizes = np.full(len(words), vector_type.width)
        return cls(vector_type, words, blocks, np.arange(len(words)), sizes, groups, right_start)

    @property
    def matrix(self) -> Array:
        """All rows, as words if they are bits and else as floats. `rows` says which are the records."""
        return rows_of(self.words, self.vector_type)

    @property
    def nbytes(self) -> int:
        return int(row_bytes(self.words.size) + (RECORD_BYTES + SEARCH_BYTES) * self.records)

    @property
    def verifying_work(self) -> Array:
        row = self.vector_type
        return np.full(self.records, max(row.words if row.is_bits else row.width // _VALUES_PER_TOKEN, 1))

    @property
    def kind(self) -> Kind:
        return self.vector_type.kind

    def block_keys(self) -> Array:
        return self.blocks[self.rows] if len(self.blocks) else NO_BLOCKS

    def to_arrays(self) -> dict[str, Array]:
        """The records as named arrays for an index to store. The names are part of its format."""
        rows = slice(None) if self.records == len(self.words) else self.rows
        return {"words": self.words[rows], "blocks": self.block_keys()}

    def _subset(self, positions: Array, right_start: int) -> "DenseVectors":
        return replace(
            self,
            rows=self.rows[positions],
            sizes=self.sizes[positions],
            groups=self.groups[positions],
            right_start=right_start,
        )

    def batch(self, part: slice) -> VectorBatch:
        """The records at these positions as a batch, for hashing."""
        rows = self.rows[part]
        return VectorBatch(
            np.arange(len(rows) + 1) * self.vector_type.words,
            self.words[rows].reshape(-1),
            self.vector_type,
            locations=SourceLocations("the input", "row", rows),
            blocks=self.blocks[rows] if len(self.blocks) else None,
        )


def arrange_vectors(records: VectorBatch, first_right: int | None) -> tuple[DenseVectors, DuplicateGroups]:
    """Collapse the identical rows of each side. The distinct ones keep their order."""
    numbers = np.flatnonzero(records.sizes).astype(np.uint32)
    words = records.words.reshape(-1, records.vector_type.words)
    blocks = NO_BLOCKS if records.blocks is None else records.blocks[numbers]
    right_start = -1 if first_right is None else int(np.searchsorted(numbers, first_right))
    firsts = np.arange(len(words))
    for side in np.split(np.arange(len(words)), [right_start] if right_start >= 0 else []):
        slots = np.full(2 << len(side).bit_length(), -1, np.int32)
        for start, stop in split_by_work(np.full(len(side), records.vector_type.words), 1 << 24):
            _find_firsts(words, blocks, int(side[start]), int(side[stop - 1]) + 1, slots, firsts)
    is_first = firsts == np.arange(len(words))
    groups = (np.cumsum(is_first) - 1).astype(np.uint32)[firsts]
    members = numbers if is_first.all() else numbers[np.argsort(groups, kind="stable")]
    vectors = DenseVectors.of_rows(records.vector_type, words, blocks, groups, right_start)
    return vectors.take(np.flatnonzero(is_first)), DuplicateGroups(offsets_of(np.bincount(groups)), members)


@kernel
def _find_firsts(words: Array, blocks: Array, start: int, stop: int, slots: Array, firsts: Array) -> None:
    """Point `firsts` at the earliest equal row of the same block, through a hash table of rows."""
    mask = np.uint64(len(slots) - 1)
    for row in range(start, stop):
        state = blocks[row] if len(blocks) else np.uint64(0)
        for word in words[row]:
            state = (state ^ state >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15) + word
        slot = mix(state) & mask
        while slots[slot] >= 0:
            earlier, column = slots[slot], 0
            while column < words.shape[1] and words[row, column] == words[earlier, column]:
                column += 1
            if column == words.shape[1] and (len(blocks) == 0 or blocks[row] == blocks[earlier]):
                firsts[row] = earlier
                break
            slot = (slot + np.uint64(1)) & mask
        else:
            slots[slot] = row
