"""Turning counts of work into seconds, with the constants that `scripts/fit_costs.py` fits."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path

from lshjoin.methods.base import AnyMethod

COSTS_FILE = Path(__file__).with_name("costs.json")
Counts = dict[str, float]


@functools.cache
def _nanoseconds() -> dict[str, Counts]:
    return dict(json.loads(COSTS_FILE.read_text()))


def seconds_for(model: str, counts: Counts) -> float:
    """The seconds that these counts of work take under a cost model, on one thread of the reference machine."""
    costs = _nanoseconds()[model]
    return sum(costs[name] * count for name, count in counts.items()) * 1e-9


def spill(size: float) -> float:
    """How far an array of `size` bytes outgrows the caches: from 0, at 512 KB, to 1, at 512 MB."""
    return min(max(int(size).bit_length() - 20, 0), 10) / 10


@dataclass(frozen=True)
class Estimate:
    """The work that a method is expected to do on the whole input."""

    method: AnyMethod
    model: str  # its entry in the costs file
    counts: Counts
    complete: bool = True  # This is false if counting stopped early, since the method could no longer win.

    @functools.cached_property
    def seconds(self) -> float:
        """The expected time on one thread."""
        return seconds_for(self.model, self.counts)
