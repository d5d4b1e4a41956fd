"""Pairs of records, as they pass from stage to stage."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from lshjoin.runtime.jit import Array

NO_RECORD = 0xFFFFFFFF
BATCH_PAIRS = 1 << 18
_MAX_MARKS = 1 << 23
_MARKS_PER_SORTED = 32  # looking through so many marks takes as long as sorting one number


class Pairs(NamedTuple):
    """Record numbers, as uint32. Verification is fastest when pairs with the same `left` are adjacent."""

    left: Array
    right: Array


class ScoredPairs(NamedTuple):
    """Pairs of record numbers, each with its score."""

    left: Array  # uint32
    right: Array  # uint32
    scores: Array  # float64

    @classmethod
    def with_capacity(cls, pairs: int) -> "ScoredPairs":
        """Buffers for a kernel to fill."""
        return cls(np.empty(pairs, np.uint32), np.empty(pairs, np.uint32), np.empty(pairs))

    @classmethod
    def concatenate(cls, batches: Iterable["ScoredPairs"]) -> "ScoredPairs":
        """Join several batches of pairs into one."""
        return cls(*map(np.concatenate, zip(cls.with_capacity(0), *batches, strict=True)))

    @classmethod
    def unscored(cls, left: Array, right: Array) -> "ScoredPairs":
        """Pairs whose scores mean nothing, such as candidates."""
        return cls(left, right, np.zeros(len(left)))

    def part(self, which: slice | Array) -> "ScoredPairs":
        """The pairs that a slice, a mask or an array of indices selects."""
        return ScoredPairs(self.left[which], self.right[which], self.scores[which])


AnyPairs = TypeVar("AnyPairs", Pairs, ScoredPairs)


def pair_keys(pairs: Pairs | ScoredPairs) -> Array:
    """Each pair as one uint64, which sorts by left and then right record."""
    return np.asarray(pairs.left.astype(np.uint64) << np.uint64(32) | pairs.right)


def pairs_of(keys: Array) -> Pairs:
    """Turn the keys that `pair_keys` made back into pairs."""
    return Pairs((keys >> np.uint64(32)).astype(np.uint32), keys.astype(np.uint32))


def distinct_keys(keys: Array) -> Array:
    """The distinct ones of these keys, ascending. It sorts `keys` in place."""
    keys.sort()
    return np.asarray(keys[np.concatenate(([True], keys[1:] != keys[:-1]))[: len(keys)]])


def gathered(batches: Iterable[AnyPairs]) -> Iterator[AnyPairs]:
    """Regroup batches of pairs, scored or not, into ones that make row groups of a useful size."""
    waiting, count = [], 0
    for batch in itertools.chain(batches, [None]):
        if batch is not None:
            waiting.append(batch)
            count += len(batch.left)
        if count >= (1 if batch is None else BATCH_PAIRS):
            yield type(waiting[0])(*map(np.concatenate, zip(*waiting, strict=True)))
            waiting, count = [], 0


def renumber(pairs: Pairs) -> tuple[Array, Pairs]:
    """The distinct records of `pairs`, ascending, and the pairs as positions among those."""
    ends = np.concatenate(pairs)
    records, places = distinct_numbers(ends, int(ends.max(initial=0)) + 1)
    return records, Pairs(*places.reshape(2, -1))


def distinct_numbers(numbers: Array, limit: int) -> tuple[Array, Array]:
    """The distinct ones of these uint32 numbers under `limit`, ascending, and each number's place among them."""
    if len(numbers) * _MARKS_PER_SORTED < limit or limit > _MAX_MARKS:
        distinct, places = np.unique(numbers, return_inverse=True)
        return distinct, places.astype(np.uint32)
    is_present, places = np.zeros(limit, np.bool_), np.empty(limit, np.uint32)
    is_present[numbers] = True
    distinct = np.flatnonzero(is_present)
    places[distinct] = np.arange(len(distinct), dtype=np.uint32)
    return distinct.astype(np.uint32), places.take(numbers)
