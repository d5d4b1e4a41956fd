"""Pairs of records, as they pass from stage to stage."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lshjoin.runtime.jit import Array

NO_RECORD = 0xFFFFFFFF


class Pairs(NamedTuple):
    """Record numbers, as uint32. Verification is fastest when pairs with the same `left` are adjacent."""

    left: Array
    right: Array


class ScoredPairs(NamedTuple):
    left: Array  # uint32
    right: Array  # uint32
    scores: Array  # float64

    @classmethod
    def with_room(cls, pairs: int) -> "ScoredPairs":
        """Buffers for a kernel to fill."""
        return cls(np.empty(pairs, np.uint32), np.empty(pairs, np.uint32), np.empty(pairs))

    @classmethod
    def concatenate(cls, batches: Iterable["ScoredPairs"]) -> "ScoredPairs":
        return cls(*map(np.concatenate, zip(cls.with_room(0), *batches, strict=True)))

    def part(self, which: slice | Array) -> "ScoredPairs":
        return ScoredPairs(self.left[which], self.right[which], self.scores[which])
