"""What a search needs of its records, whatever their kind."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from lshjoin.data.model import Kind
from lshjoin.runtime.jit import Array

NO_BLOCKS = np.empty(0, np.uint64)
RECORD_BYTES = 40  # The dataset's own arrays take this much for each record.
SEARCH_BYTES = 160  # Any search adds this much for each record.


class Dataset(ABC):
    """Distinct, non-empty records of one kind, arranged for a search. The left side's come first.

    A method refers to a record by its position here, and `groups` leads from that back to the input.
    """

    __slots__ = ()
    sizes: Array  # int64: each record's tokens, set bits, values or characters
    groups: Array  # uint32: each record's number in the `DuplicateGroups`
    right_start: int  # the position of the right side's first record; -1 in a self-join

    @property
    @abstractmethod
    def kind(self) -> Kind:
        """The kind of the records."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The dataset's memory, with that of the small arrays that any search adds."""

    @property
    @abstractmethod
    def verifying_work(self) -> Array:
        """What verifying a pair with each record costs, in tokens."""

    @abstractmethod
    def _subset(self, positions: Array, right_start: int) -> Self: ...

    @property
    def records(self) -> int:
        """The number of records on both sides."""
        return len(self.sizes)

    @property
    def two_sided(self) -> bool:
        """Whether pairs lie across two sides, rather than within one."""
        return self.right_start >= 0

    @property
    def possible_pairs(self) -> float:
        """About how many pairs a search has to decide."""
        if self.two_sided:
            return float(self.right_start * (self.records - self.right_start))
        return self.records**2 / 2

    @property
    def vocabulary_size(self) -> int:
        """The number of distinct tokens, for which a search needs scratch space."""
        return 0

    def block_keys(self) -> Array:
        """Each record's `--block-by` key, where a search must look at it. Tokens carry their blocks themselves."""
        return NO_BLOCKS

    def take(self, positions: Array) -> Self:
        """The records at `positions`, which must list the left side's before the right side's."""
        right_start = int(np.count_nonzero(positions < self.right_start)) if self.two_sided else -1
        return self._subset(positions, right_start)

    def across(self, left: Array, right: Array) -> Self:
        """The records at these two ascending lists of positions as the two sides of a join."""
        return self._subset(np.concatenate((left, right)), len(left))

    def sides(self) -> list[tuple[slice, slice]]:
        """For each side, the positions of its records and the positions of the records that they may pair with."""
        if not self.two_sided:
            return [(slice(0, self.records), slice(0, self.records))]
        left, right = slice(0, self.right_start), slice(self.right_start, self.records)
        return [(left, right), (right, left)]
