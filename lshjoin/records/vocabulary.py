"""Numbering distinct token keys in order of first appearance."""

import numpy as np

from lshjoin.runtime.jit import Array, kernel

_STEP = 1 << 16


class Vocabulary:
    """A hash table from keys to positions in `keys()`, never more than half full."""

    def __init__(self) -> None:
        self._count = 0
        self._keys = np.empty(0, np.uint64)
        self._slots = np.empty(0, np.uint32)

    def keys(self) -> Array:
        """The keys seen so far."""
        return self._keys[: self._count].copy()

    def number(self, keys: Array) -> Array:
        """The uint32 position of each key, adding those that are new."""
        tokens = np.empty(len(keys), np.uint32)
        for start in range(0, len(keys), _STEP):
            if self._count + _STEP > len(self._keys):
                known, room = self.keys(), 2 * max(len(self._keys), _STEP)
                self._count, self._keys, self._slots = (
                    0,
                    np.empty(room, np.uint64),
                    np.zeros(2 * room, np.uint32),
                )
                self.number(known)
            part = slice(start, start + _STEP)
            self._count = _intern(keys[part], tokens[part], self._slots, self._keys, self._count)
        return tokens


@kernel
def _intern(keys: Array, tokens: Array, slots: Array, known: Array, count: int) -> int:
    """Linear probing. A slot holds a position plus one, so that 0 is free."""
    mask = np.uint64(len(slots) - 1)
    for at in range(len(keys)):
        slot = keys[at] & mask
        while slots[slot] != 0 and known[slots[slot] - 1] != keys[at]:
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] == 0:
            known[count] = keys[at]
            count += 1
            slots[slot] = count
        tokens[at] = slots[slot] - 1
    return count
