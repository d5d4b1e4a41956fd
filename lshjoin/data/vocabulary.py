"""Numbering distinct token keys in order of first appearance."""

import numpy as np

from lshjoin.data.model import MAX_TOKENS
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import prefetch

UNKNOWN = np.uint32(0xFFFFFFFF)
_STEP = 1 << 13
_AHEAD = 24
_LARGE = 1 << 20  # slots; a smaller table grows in fewer, larger steps
_KEYS_PER_CALL = 1 << 20


class Vocabulary:
    """A hash table from keys to positions in `keys()`, never more than three quarters full."""

    def __init__(self) -> None:
        self._count = 0
        self._keys = np.empty(6 * _STEP, np.uint64)
        self._slots = np.zeros(8 * _STEP, np.uint64)

    def __len__(self) -> int:
        return self._count

    def keys(self) -> Array:
        """The keys seen so far."""
        return self._keys[: self._count]

    def number(self, keys: Array) -> Array:
        """The uint32 position of each key, adding those that are new."""
        tokens = np.empty(len(keys), np.uint32)
        for start in range(0, len(keys), _STEP):
            if self._count + _STEP > len(self._keys):
                self._grow()
            part = slice(start, start + _STEP)
            self._count = _intern(keys[part], tokens[part], self._slots, self._keys, self._count)
        return tokens

    def find(self, keys: Array) -> Array:
        """The position of each key, or `UNKNOWN`. A thread that asks while another adds keys may miss any."""
        tokens, slots = np.empty(len(keys), np.uint32), self._slots
        _find(keys, tokens, slots, self._keys)  # `_grow` replaces the keys first, so they cover these slots.
        return tokens

    def _grow(self) -> None:
        if self._count + _STEP > MAX_TOKENS:
            raise InputError(
                f"the input has over {MAX_TOKENS:,} distinct tokens, which is the limit; split it"
            )
        factor = 4 if len(self._slots) < _LARGE else 2
        size = factor * len(self._slots)
        # The new table is filled from the keys, so that the two tables are never held together.
        self._slots = np.zeros(1, np.uint64)
        keys = np.empty(factor * len(self._keys), np.uint64)
        keys[: self._count] = self.keys()
        self._keys = keys
        self._slots = np.zeros(size, np.uint64)
        for start in range(0, self._count, _KEYS_PER_CALL):
            _fill_slots(self.keys()[start : start + _KEYS_PER_CALL], start, self._slots)


@helper
def _probe(key: np.uint64, slots: Array, known: Array) -> tuple[np.uint64, np.uint64]:
    """The slot that has the key, or else the free one where it would go, and the entry in that slot.

    It probes linearly. An entry holds a key's high half, which also picks the slot, above its position plus one.
    """
    size, half = np.uint64(len(slots)), np.uint64(32)
    slot = (key >> half) * size >> half
    entry = slots[slot]
    while entry and ((entry ^ key) >> half or known[np.uint32(entry) - np.uint64(1)] != key):
        slot = (slot + np.uint64(1)) & (size - np.uint64(1))
        entry = slots[slot]
    return slot, entry


@kernel
def _find(keys: Array, tokens: Array, slots: Array, known: Array) -> None:
    """Write each key's position in `known` to `tokens`. An empty slot's 0, less one, makes `UNKNOWN`."""
    size, half = np.uint64(len(slots)), np.uint64(32)
    for at in range(len(keys)):
        prefetch(slots, (keys[np.uint64(min(at + _AHEAD, len(keys) - 1))] >> half) * size >> half)
        tokens[at] = np.uint32(_probe(keys[at], slots, known)[1]) - np.uint64(1)


@kernel
def _intern(keys: Array, tokens: Array, slots: Array, known: Array, count: int) -> int:
    """Write each key's position in `known` to `tokens`, adding new keys, and return the new `count`."""
    size, half = np.uint64(len(slots)), np.uint64(32)
    for at in range(len(keys)):
        prefetch(slots, (keys[np.uint64(min(at + _AHEAD, len(keys) - 1))] >> half) * size >> half)
        key = keys[at]
        slot, entry = _probe(key, slots, known)
        if not entry:
            known[np.uint64(count)] = key
            count += 1
            slots[slot] = key >> half << half | np.uint64(count)
        tokens[at] = np.uint32(slots[slot]) - np.uint64(1)
    return count


@kernel
def _fill_slots(keys: Array, first: int, slots: Array) -> None:
    """Enter the distinct `keys`, whose positions start at `first`, in `slots`."""
    size, half = np.uint64(len(slots)), np.uint64(32)
    for at in range(len(keys)):
        prefetch(slots, (keys[np.uint64(min(at + _AHEAD, len(keys) - 1))] >> half) * size >> half)
        slot = (keys[at] >> half) * size >> half
        while slots[slot]:
            slot = (slot + np.uint64(1)) & (size - np.uint64(1))
        slots[slot] = keys[at] >> half << half | np.uint64(first + at + 1)
