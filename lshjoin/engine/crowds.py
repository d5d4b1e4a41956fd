"""Going through a group that is too large for memory, a run of its records at a time.

Each run meets only those earlier records that still matter and share a band with it. Of a crowd of near-copies, that is
a few, so the time is linear in the crowd.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from lshjoin.engine.by_bands import sketch_rows
from lshjoin.engine.record_groups import Groups
from lshjoin.measures.abilities import as_hashed
from lshjoin.methods.hashing.buckets import band_keys, band_masks
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.steering import steering
from lshjoin.stores.shards.shard_store import TOKENS_PER_RECORD

_GROWTH = 4  # Each run is so many times as long as the one before.
_MAX_KEYS = 1 << 21


class Crowd(contextlib.ExitStack):
    """The `records` of one group, whose *members* are indices into that array. Its files last for a `with` block."""

    def __init__(self, groups: Groups, records: Array, context: Context) -> None:
        """`records` must ascend."""
        super().__init__()
        self._groups, self._records, self._context = groups, records, context
        self._sizes = groups.shards.sizes(records) + TOKENS_PER_RECORD
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir=context.scratch)))
        self._remembered: list[Array] = []
        self._tokens = 0

    def runs(self, members: Array) -> Iterator[Array]:
        """Cut these members into runs, in their order. Two runs fit in memory together."""
        start, count = 0, steering().first_run
        while start < len(members):
            yield (run := self._fitting(members[start : start + count]))
            start += len(run)
            count = min(count * _GROWTH, _MAX_KEYS // self._groups.method.banding.bands + 1)

    def keys(self, members: Array) -> Array:
        """The band keys of these members, as uint32[bands, members]."""
        groups, order = self._groups, np.argsort(members)
        method, keys = groups.method, np.empty((groups.method.banding.bands, len(members)), np.uint32)
        done = 0
        for shard, rows in groups.shards.by_shard(self._records[members[order]]):
            sketches = sketch_rows(shard, rows, as_hashed(groups.measure), method, self._context)
            bands = band_masks(sketches, method.banding.members(method.seed))
            keys[:, order[done : done + len(rows)]] = band_keys(bands, range(len(keys)), seed=0)
            done += len(rows)
        return keys

    def remember(self, members: Array, keys: Array) -> None:
        """Let later runs meet these members, which have these band keys."""
        if len(members):
            np.save(self._folder / f"{len(self._remembered)}.npy", keys)
            self._remembered.append(members)
            self._tokens += int(self._sizes[members].sum())

    def earlier(self, matters: Callable[[Array, Array], Array]) -> Iterator[Array]:
        """Yield the remembered members that matter to a run, in their order and a few at a time.

        `matters(members, keys)` says which do. It is asked again after each yield, which may have settled the others.
        """
        waiting, count = np.empty(0, np.int64), steering().first_run
        keys = np.empty((self._groups.method.banding.bands, 0), np.uint32)
        for number, members in enumerate(self._remembered):
            saved = np.load(self._folder / f"{number}.npy")
            needed = matters(members, saved)
            waiting, keys = np.concatenate((waiting, members[needed])), np.hstack((keys, saved[:, needed]))
            is_last = number == len(self._remembered) - 1
            while len(part := self._fitting(waiting[:count])) < len(waiting) or (is_last and len(waiting)):
                yield part
                waiting, keys, count = waiting[len(part) :], keys[:, len(part) :], count * _GROWTH**2
                needed = matters(waiting, keys)
                waiting, keys = waiting[needed], keys[:, needed]

    def _fitting(self, members: Array) -> Array:
        """The first of these members, and as many more as fit. Runs grow with what later ones may have to meet."""
        room = min(max(self._groups.usual_tokens, self._tokens), self._groups.max_tokens) // 2
        return members[: max(np.searchsorted(np.cumsum(self._sizes[members]), room, "right"), 1)]


def shares_band(keys: Array, others: Array) -> Array:
    """Whether each record of `keys` has a band key that one of `others` has too."""
    sets, other_sets = np.zeros(keys.shape[1], np.int64), np.ones(others.shape[1], np.int64)
    return differs_in_band(keys, sets, others, other_sets)


def differs_in_band(keys: Array, sets: Array, others: Array, other_sets: Array) -> Array:
    """Whether each record of `keys` shares a band with one of `others` that is in another set."""
    found = np.zeros(keys.shape[1], np.bool_)
    for band, other in zip(keys.astype(np.uint64) << np.uint64(32), others.astype(np.uint64), strict=True):
        entries = np.sort(other << np.uint64(32) | other_sets.astype(np.uint64))
        entry = band | sets.astype(np.uint64)
        start = np.searchsorted(entries, band)
        stop = np.searchsorted(entries, band | np.uint64(2**32 - 1), "right")
        found |= stop - start > np.searchsorted(entries, entry, "right") - np.searchsorted(entries, entry)
    return found
