"""A bounded run of records, which is what every format yields."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lshjoin.records.model import Labels
from lshjoin.runtime.jit import Array, kernel


@dataclass(frozen=True)
class Batch:
    """Record `i` holds `keys[offsets[i]:offsets[i + 1]]`, which are distinct."""

    offsets: Array  # int64, from 0
    keys: Array  # uint64
    weights: Array | None  # float64. None: all 1
    carries_weights: bool = False
    labels: Labels = field(default_factory=Labels)
    skipped: int = 0
    blocks: Array | None = None  # uint64
    places: tuple[str, Sequence[int]] = ("record", ())  # for messages, such as ("a.csv, line", [2, 3])

    def __len__(self) -> int:
        return len(self.offsets) - 1


def count_tokens(offsets: Array, keys: Array) -> Batch:
    """A batch in which repeats of a token become its weight. Overwrites both arrays."""
    longest = int(np.diff(offsets).max(initial=0))
    slots = np.full(max(4096, 2 << longest.bit_length()), -1, np.int64)
    counts = np.empty(len(keys))
    kept = _merge_repeats(offsets, keys, counts, slots)
    return Batch(offsets, keys[:kept], counts[:kept] if kept < len(keys) else None)


@kernel
def _merge_repeats(offsets: Array, keys: Array, counts: Array, slots: Array) -> int:
    """Compact in place. A slot that points before the current record is free, so none needs clearing."""
    mask = np.uint64(len(slots) - 1)
    kept = start = 0
    for record in range(1, len(offsets)):
        first = kept
        for at in range(start, offsets[record]):
            key = keys[at]
            slot = key & mask
            while slots[slot] >= first and keys[slots[slot]] != key:
                slot = (slot + np.uint64(1)) & mask
            if slots[slot] >= first:
                counts[slots[slot]] += 1.0
            else:
                slots[slot], keys[kept], counts[kept] = kept, key, 1.0
                kept += 1
        start = offsets[record]
        offsets[record] = kept
    return kept
