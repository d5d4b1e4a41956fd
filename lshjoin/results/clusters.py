"""From similar pairs to clusters, each named by its earliest record."""

from collections.abc import Iterable

import numpy as np

from lshjoin.pairs import Pairs, pair_keys
from lshjoin.runtime.jit import Array, helper, kernel


def earlier_first(batches: Iterable[Pairs], directed: bool) -> Pairs:
    """All pairs with the earlier record on the left. Of directed ones, only those that point to the earlier."""
    nothing = np.empty(0, np.uint32)
    left, right = map(np.concatenate, zip(Pairs(nothing, nothing), *batches, strict=True))
    if directed:
        return Pairs(right[left > right], left[left > right])
    return Pairs(np.minimum(left, right), np.maximum(left, right))


def link_greedily(pairs: Pairs, owners: Array) -> None:
    """Give each record that has an earlier kept partner the earliest of them as its owner.

    A record is kept while it owns itself. Every `left` must precede its `right`.
    """
    keys = pair_keys(Pairs(pairs.right, pairs.left))
    keys.sort()  # so that a record is decided before any later one asks about it
    _link_greedily(keys, owners)


@kernel
def _link_greedily(keys: Array, owners: Array) -> None:
    for key in keys:
        earlier, later = np.uint32(key), np.uint32(key >> np.uint64(32))
        if owners[later] == later and owners[earlier] == earlier:
            owners[later] = earlier


@helper
def _root(owners: Array, record: int) -> int:
    while owners[record] != record:
        owners[record] = owners[owners[record]]
        record = owners[record]
    return record


@kernel
def unite(pairs: Pairs, owners: Array) -> None:
    """Merge the trees of `owners` that each pair connects; the earlier root stays the root."""
    for pair in range(len(pairs.left)):
        one, other = _root(owners, pairs.left[pair]), _root(owners, pairs.right[pair])
        owners[max(one, other)] = min(one, other)


@kernel
def flatten(records: Array, owners: Array) -> None:
    """Make the owner of each of `records` the root of its tree."""
    for record in records:
        owners[record] = _root(owners, record)
