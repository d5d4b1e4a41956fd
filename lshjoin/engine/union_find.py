"""From similar pairs to clusters, each named by its earliest record."""

from collections.abc import Iterable

import numpy as np

from lshjoin.data.pairs import Pairs, pair_keys
from lshjoin.runtime.jit import Array, helper, kernel


def earlier_first(batches: Iterable[Pairs], directed: bool) -> Pairs:
    """All the pairs, with the earlier record on the left. A directed pair is kept only if its left record is later."""
    nothing = np.empty(0, np.uint32)
    left, right = map(np.concatenate, zip(Pairs(nothing, nothing), *batches, strict=True))
    if directed:
        return Pairs(right[left > right], left[left > right])
    return Pairs(np.minimum(left, right), np.maximum(left, right))


def link_greedily(pairs: Pairs, representatives: Array) -> None:
    """Make the earliest kept partner of each record its representative, if it has an earlier one.

    A record is kept while it represents itself. Every `left` must precede its `right`.
    """
    keys = pair_keys(Pairs(pairs.right, pairs.left))
    keys.sort()  # In this order, a record is decided before any later one asks about it.
    _link_greedily(keys, representatives)


@kernel
def _link_greedily(keys: Array, representatives: Array) -> None:
    for key in keys:
        earlier, later = np.uint32(key), np.uint32(key >> np.uint64(32))
        if representatives[later] == later and representatives[earlier] == earlier:
            representatives[later] = earlier


@helper
def _root(representatives: Array, record: int) -> int:
    while representatives[record] != record:
        representatives[record] = representatives[representatives[record]]
        record = representatives[record]
    return record


@kernel
def unite(pairs: Pairs, representatives: Array) -> None:
    """Merge the trees of `representatives` that each pair connects; the earlier root stays the root."""
    for pair in range(len(pairs.left)):
        one, other = _root(representatives, pairs.left[pair]), _root(representatives, pairs.right[pair])
        representatives[max(one, other)] = min(one, other)


@kernel
def flatten(records: Array, representatives: Array) -> None:
    """Make the root of its tree the representative of each of `records`."""
    for record in records:
        representatives[record] = _root(representatives, record)
