"""What the planner and the join need to know about a method of proposing pairs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context, Report
from lshjoin.sketches.packed import PackedSketches

PAIRS_PER_CALL = 1 << 15  # a kernel returns once it has proposed this many pairs,
STEPS_PER_CALL = 1 << 23  # or taken this many steps, so that memory stays small and Ctrl-C is prompt


class CandidateBatch(NamedTuple):
    """The pairs that one kernel call proposed, as positions in the dataset, and the work that it did."""

    pairs: Pairs
    candidates: int  # pairs proposed before any sequential test
    steps: int  # turns of the method's innermost loop, for the planner


class Memory(NamedTuple):
    """The bytes that a search holds for as long as it runs, and the bytes that each of its threads adds."""

    held: float
    per_thread: float


class Search(NamedTuple):
    """Independent work items that together propose each pair at most once. `candidates` is safe on any thread."""

    work_items: Sequence[Any]  # of whatever type the method's own `candidates` takes
    candidates: Callable[[Any], Iterator[CandidateBatch]]


# A method is generic in the dataset and the measure that its kernels read.
DatasetType = TypeVar("DatasetType", bound=Dataset)
MeasureType = TypeVar("MeasureType", bound=Measure)
Parameters = dict[str, float | str]


@dataclass(frozen=True)
class Method(ABC, Generic[DatasetType, MeasureType]):
    """One way to find candidate pairs, with its parameters as its fields."""

    name: ClassVar[str]  # as `--method` takes it
    strategy: ClassVar[str]  # how it works, in a few words
    is_exact: ClassVar[bool]  # whether it proposes every pair that reaches the threshold

    @abstractmethod
    def search(self, dataset: DatasetType, measure: MeasureType, context: Context) -> Search:
        """Build the method's index or sketches, and return the search that uses them."""

    def guaranteed_recall(self, measure: MeasureType) -> float:
        """The least chance that a pair that reaches the threshold is proposed."""
        return 1.0

    def memory(self, dataset: DatasetType) -> Memory:
        """The memory that a search needs beside the dataset."""
        return Memory(held=0, per_thread=12 * dataset.vocabulary_size + 12 * dataset.records)

    def memory_under(self, dataset: DatasetType, measure: MeasureType) -> Memory:
        """Like `memory`, for a method that needs less at some thresholds."""
        return self.memory(dataset)

    @property
    def shared_hashes(self) -> int:
        """How many hashes of each record `search_sharing` can reuse. It is 0 for a method that reuses none."""
        return 0

    def search_sharing(
        self, sketches: PackedSketches, dataset: DatasetType, measure: MeasureType, context: Context
    ) -> Search:
        """Like `search`, but free to reuse the sketches that were already made for a sequential test."""
        return self.search(dataset, measure, context)

    def parameters(self) -> Parameters:
        """The values that a report gives for this method."""
        return asdict(self)

    def describe(self) -> Report:
        """The method's part of a report."""
        return {"method": self.name, "strategy": self.strategy, "parameters": self.parameters()}


# The planner holds methods of all kinds, and the registry tells it which of them suit a dataset and a measure.
AnyMethod = Method[Any, Any]


def resume(
    call: Callable[[int, Pairs], tuple[int, int, int]], start: int, stop: int, most_per_item: int
) -> Iterator[CandidateBatch]:
    """Call a kernel repeatedly until it has done the items `start` to `stop`, and yield the pairs of each call.

    `call(start, buffers)` returns the next item, the pairs written and the steps taken. It stops between
    items, so the buffers have room for `most_per_item` pairs past the usual number.
    """
    while start < stop:
        buffers = Pairs(*np.empty((2, PAIRS_PER_CALL + most_per_item + 1), np.uint32))
        start, count, steps = call(start, buffers)
        yield CandidateBatch(Pairs(buffers.left[:count], buffers.right[:count]), count, steps)
