"""Finding identical records, so that a join compares each distinct record once."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import NumberedTokens, offsets_of, span_items, stable_order
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix
from lshjoin.runtime.threads import split_by_work


class DuplicateGroups(NamedTuple):
    """Groups of identical records. Group `g` is the records `members[offsets[g]:offsets[g + 1]]`, ascending.

    The first member is the group's representative: the one that a search compares in place of all.
    """

    offsets: Array  # int64
    members: Array  # uint32

    @classmethod
    def of_copies(cls, representatives: Array, copies: Array) -> "DuplicateGroups":
        """Make the groups from pairs, in which `copies[i]` repeats the earlier record `representatives[i]`."""
        order = np.lexsort((copies, representatives))
        firsts, starts = np.unique(representatives[order], return_index=True)
        offsets = np.append(starts, len(copies)) + np.arange(len(firsts) + 1)
        return cls(offsets, np.insert(copies[order], starts, firsts))

    @property
    def sizes(self) -> Array:
        """The number of records in each group."""
        return np.diff(self.offsets)

    @property
    def representatives(self) -> Array:
        """Each group's first record."""
        return np.asarray(self.members[self.offsets[:-1]])

    @property
    def copies(self) -> int:
        """The number of records that repeat an earlier one."""
        return len(self.members) - len(self.offsets) + 1

    def take(self, groups: Array) -> "DuplicateGroups":
        """Only these groups, in this order."""
        starts = self.offsets[groups]
        sizes = self.offsets[groups + 1] - starts
        return DuplicateGroups(offsets_of(sizes), self.members[span_items(starts, sizes)])

    def repeated(self) -> "DuplicateGroups":
        """Only the groups of several records, in the order of their representatives."""
        several = np.flatnonzero(self.sizes > 1)
        return self.take(several[np.argsort(self.members[self.offsets[several]])])

    def count_pairs(self, directed: bool) -> int:
        """The pairs of identical records that a self-join reports."""
        return int((self.sizes * (self.sizes - 1)).sum()) // (1 if directed else 2)


NO_DUPLICATES = DuplicateGroups(np.zeros(1, np.int64), np.empty(0, np.uint32))


def hash_tokens(records: NumberedTokens, weights: Array, context: Context) -> Array:
    """A 64-bit hash of each record, from its tokens and the `weights` that a measure has given them."""
    hashes, bits = np.empty(len(records), np.uint64), weights.view(np.uint32)
    bits = bits if weights.dtype == np.float32 else bits[::2] ^ bits[1::2]
    context.each(
        lambda span: _hash_contents(records.offsets, records.tokens, bits, *span, hashes),
        split_by_work(records.sizes),
    )
    return hashes


def order_by_size(sizes: Array, hashes: Array, right_start: int | None) -> Array:
    """List the non-empty records by side and then by size. It overwrites `hashes`.

    Records with equal hashes become neighbours, in input order.
    """
    size_bits = int(sizes.max(initial=0)).bit_length()
    hashes >>= np.uint64(size_bits + 1)
    hashes |= sizes.astype(np.uint64) << np.uint64(63 - size_bits)
    if right_start is not None:
        hashes[right_start:] |= np.uint64(1 << 63)
    order = stable_order(hashes)
    return order[sizes[order] > 0]


def first_copies(ends: Array, ranks: Array, weights: Array, context: Context) -> Array:
    """Whether each of these sorted, adjacent records differs from the one before it."""
    offsets = np.concatenate(([0], ends))
    differs = np.ones(len(ends), np.bool_)
    bits = weights.view(np.uint32).reshape(-1, weights.itemsize // 4)
    context.each(
        lambda span: _compare_neighbours(offsets, ranks, bits, *span, differs),
        split_by_work(np.diff(offsets)),
    )
    return differs


@kernel
def _hash_contents(
    offsets: Array, tokens: Array, weight_bits: Array, start: int, stop: int, keys: Array
) -> None:
    """Write each record's hash to `keys`. It is a sum, so that the order of the tokens does not matter."""
    for record in range(start, stop):
        total = np.uint64(0)
        for entry in range(offsets[record], offsets[record + 1]):
            weight = np.uint64(weight_bits[entry]) if len(weight_bits) else np.uint64(1)
            total += mix(weight << np.uint64(32) | np.uint64(tokens[entry]))
        keys[record] = total


@kernel
def _compare_neighbours(
    offsets: Array, ranks: Array, bits: Array, start: int, stop: int, differs: Array
) -> None:
    """Write `differs`. Equal hashes only bring records together: this comparison decides."""
    for record in range(max(start, 1), stop):
        entry, end = offsets[record], offsets[record + 1]
        size = end - entry
        if size != entry - offsets[record - 1]:
            continue
        while entry < end and ranks[entry] == ranks[entry - size]:
            if len(bits) and (
                bits[entry, 0] != bits[entry - size, 0] or bits[entry, -1] != bits[entry - size, -1]
            ):
                break
            entry += 1
        differs[record] = entry < end
