"""What the planner and the join need to know about a method of proposing pairs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context

PAIRS_PER_CALL = 1 << 15  # a kernel returns once it has proposed this many pairs,
STEPS_PER_CALL = 1 << 23  # or taken this many steps, so that memory stays small and Ctrl-C is prompt


class CandidateBatch(NamedTuple):
    """What one kernel call found, as positions in the layout."""

    pairs: Pairs
    candidates: int  # pairs proposed before any sequential test
    steps: int  # turns of the method's innermost loop, for the planner


class Search(NamedTuple):
    """Independent tasks that between them propose each pair at most once. `candidates` is safe on any thread."""

    tasks: Sequence[Any]
    candidates: Callable[[Any], Iterator[CandidateBatch]]


@dataclass(frozen=True)
class Method(ABC):
    """A method with its parameters, which are its fields."""

    name: ClassVar[str]  # as `--method` takes it
    strategy: ClassVar[str]  # how it works, in a few words

    @abstractmethod
    def search(self, dataset: Any, measure: Any, context: Context) -> Search:
        """Build the method's index or sketches."""

    def guaranteed_recall(self, measure: Measure) -> float:
        """The least chance that a pair that reaches the threshold is proposed."""
        return 1.0

    def memory(self, dataset: Any) -> tuple[float, float]:
        """The bytes that a search holds beside the layout, and those that each of its threads adds."""
        return 0, 12 * len(getattr(dataset, "keys", ())) + 12 * dataset.records

    def parameters(self) -> dict[str, Any]:
        return asdict(self)

    def describe(self) -> dict[str, Any]:
        """For a report."""
        return {"method": self.name, "strategy": self.strategy, "parameters": self.parameters()}


def resume(
    call: Callable[[int, Pairs], tuple[int, int, int]], start: int, stop: int, most_per_item: int
) -> Iterator[CandidateBatch]:
    """Run a kernel over the items `start` to `stop`, again and again until it has done them all.

    `call(start, buffers)` returns the next item, the pairs written and the steps taken. It stops between
    items, so the buffers have room for `most_per_item` pairs past the usual number.
    """
    while start < stop:
        buffers = Pairs(*np.empty((2, PAIRS_PER_CALL + most_per_item + 1), np.uint32))
        start, count, steps = call(start, buffers)
        yield CandidateBatch(Pairs(buffers.left[:count], buffers.right[:count]), count, steps)
