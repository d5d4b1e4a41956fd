"""A stored hash table from 32-bit keys to 32-bit values, of which a key may have many."""

from collections.abc import Iterator

import numpy as np

from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import prefetch
from lshjoin.runtime.threads import split_by_work
from lshjoin.stores.index.pages import Pages

_ENTRIES_PER_BUCKET = 4
_ENTRIES_PER_STEP = 1 << 18


def table_arrays(name: str, entries: Array) -> dict[str, Array]:
    """Build a table's arrays. `entries` are `key << 32 | value` with uniform keys, and are sorted in place."""
    entries.sort()
    starts = np.zeros(len(entries) // _ENTRIES_PER_BUCKET + 2, np.uint32)
    _find_buckets(entries, starts)
    return {f"{name}.entries": entries, f"{name}.starts": starts}


def key_table(name: str, keys: Array) -> dict[str, Array]:
    """Build the arrays of a table from distinct 64-bit keys to their positions, for `find_keys`."""
    entries = keys & np.uint64(0xFFFFFFFF << 32) | np.arange(len(keys), dtype=np.uint64)
    return {name: keys, **table_arrays(name, entries)}


def look_up(pages: Pages, name: str, keys: Array) -> Iterator[tuple[Array, Array]]:
    """Yield every match of these uint32 keys, in bounded batches of (indices into `keys`, values)."""
    buckets = keys.astype(np.uint64) * np.uint64(len(pages.unchecked[f"{name}.starts"]) - 1) >> np.uint64(32)
    starts, stops = pages.spans(f"{name}.starts", buckets)
    for first, last in split_by_work(stops - starts, _ENTRIES_PER_STEP):
        lengths = stops[first:last] - starts[first:last]
        entries, bucket_starts = pages.view(f"{name}.entries", starts[first:last], stops[first:last])
        places, values = np.empty((2, lengths.sum() + 1), np.uint32)
        count = _match(keys, bucket_starts, lengths, first, entries, places, values)
        yield places[:count], values[:count]


def find_keys(pages: Pages, name: str, keys: Array) -> Array:
    """The position of each 64-bit key in a `key_table`, or -1 if the table lacks it."""
    positions = np.full(len(keys), -1)
    for places, values in look_up(pages, name, (keys >> np.uint64(32)).astype(np.uint32)):
        is_equal = pages.rows(name, values) == keys[places]
        positions[places[is_equal]] = values[is_equal]
    return positions


@kernel
def _find_buckets(entries: Array, starts: Array) -> None:
    """Write where each bucket of the sorted `entries` begins into `starts`, which must be all zeros."""
    buckets = np.uint64(len(starts) - 1)
    for entry in entries:
        starts[((entry >> np.uint64(32)) * buckets >> np.uint64(32)) + np.uint64(1)] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]


@kernel
def _match(
    keys: Array, starts: Array, lengths: Array, first: int, entries: Array, places: Array, values: Array
) -> int:
    """Write the matches of the keys from `first` on into `places` and `values`, and return their number.

    `starts` and `lengths` give each key's bucket in `entries`. Both outputs need one spare slot.
    """
    count = 0
    for bucket in range(len(lengths)):
        ahead = starts[min(bucket + 16, len(starts) - 1)]
        prefetch(entries, ahead)
        prefetch(entries, ahead + 7)
        for entry in entries[starts[bucket] : starts[bucket] + lengths[bucket]]:
            places[np.uint64(count)], values[np.uint64(count)] = first + bucket, entry
            count += entry >> np.uint64(32) == keys[first + bucket]
    return count
