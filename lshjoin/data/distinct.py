"""Estimating how many distinct keys there are, in little memory."""

import numpy as np

from lshjoin.data.vocabulary import Vocabulary
from lshjoin.runtime.jit import Array

_KEPT = 1024
# The estimate's standard error is 3%, so the truth is over this many times it once in 100,000.
_MARGIN = 1.16


class DistinctKeys:
    """Keeps the lowest of the keys that it is shown. Keys are uniform, so those tell how many there are in all."""

    def __init__(self) -> None:
        self.lowest: Array = np.empty(0, np.uint64)

    def add(self, keys: Array) -> None:
        """Take in some keys, or the `lowest` of another counter."""
        fresh = Vocabulary()
        fresh.number(keys[keys <= self.lowest[-1]] if len(self.lowest) == _KEPT else keys)
        self.lowest = np.union1d(self.lowest, np.sort(fresh.keys())[:_KEPT])[:_KEPT]

    def upper_bound(self) -> float:
        """A number that the distinct keys are very unlikely to exceed. It is exact if they are few."""
        if len(self.lowest) < _KEPT:
            return len(self.lowest)
        return _MARGIN * _KEPT * 2.0**64 / float(self.lowest[-1])
