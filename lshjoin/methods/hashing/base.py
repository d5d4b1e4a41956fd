"""What the approximate methods have in common: sketches, and a filter through them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from lshjoin.data.dataset import Dataset
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.base import DatasetType, Memory, Method, Parameters, Search
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import FilterLimits, calibrate
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.sketches.packed import PackedSketches, sketch_dataset


@dataclass(frozen=True)
class FilteredMethod(Method[DatasetType, HashedMeasure]):
    """A method that may miss a pair, and that filters the pairs that it finds with the calibrated test."""

    hashes: int  # computed for each record
    alpha: float  # the most that the test may lose on the threshold; 0 for no test
    seed: int

    is_exact = False
    scratch_per_record: ClassVar[int]  # the bytes that each thread needs

    @classmethod
    @abstractmethod
    def estimate(cls, problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
        """Return a lower bound on the method's time, and a trial of the variants that reach the recall."""

    @abstractmethod
    def miss(self, measure: HashedMeasure) -> float:
        """The chance that the search misses a pair on the threshold, not counting what the test drops."""

    @property
    def stored_bits(self) -> int:
        """The bits that a search keeps of each hash."""
        return 1

    def limits(self, measure: HashedMeasure) -> FilterLimits:
        """The most bits in which a pair may differ and pass the test, with the loss that those limits cause."""
        return calibrate(measure.match_probability(bits=1), self.alpha, self.hashes)

    def guaranteed_recall(self, measure: HashedMeasure) -> float:
        # The two losses add up at worst, so the search and the test may share hashes.
        return max(1 - self.miss(measure) - self.limits(measure).loss, 0.0)

    def memory(self, dataset: DatasetType) -> Memory:
        sketches = dataset.records * self.hashes * (self.stored_bits + 1) / 8
        per_thread = super().memory(dataset).per_thread + self.scratch_per_record * dataset.records
        return Memory(sketches, per_thread)

    def parameters(self) -> Parameters:
        return {"hashes": self.hashes}


class HashingMethod(FilteredMethod[Dataset]):
    """A method that needs nothing but sketches, and so can start from a sketch file."""

    hash_bits: int  # kept of each hash

    @abstractmethod
    def search_sketches(
        self, sketches: PackedSketches, right_start: int, measure: HashedMeasure, context: Context
    ) -> Search:
        """The search among the rows of `sketches`. The right side begins at `right_start`, or -1 in a self-join."""

    @classmethod
    @abstractmethod
    def hashes_needed(cls, at_hand: int, probability: float, strategy: Strategy) -> int | None:
        """The sketch length that `strategy` needs, given that `at_hand` hashes are too few; None if none will do."""

    @property
    def stored_bits(self) -> int:
        return self.hash_bits

    @property
    def shared_hashes(self) -> int:
        return self.hashes

    def search(self, dataset: Dataset, measure: HashedMeasure, context: Context) -> Search:
        family = measure.hash_family(self.hashes, self.seed)
        sketches = sketch_dataset(dataset, family, self.hash_bits, context)
        return self.search_sketches(sketches, dataset.right_start, measure, context)

    def search_sharing(
        self, sketches: PackedSketches, dataset: Dataset, measure: HashedMeasure, context: Context
    ) -> Search:
        shortened = sketches.first(self.hashes, self.hash_bits)
        return self.search_sketches(shortened, dataset.right_start, measure, context)
