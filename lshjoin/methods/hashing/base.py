"""What the approximate methods have in common: sketches, and a screen through them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from lshjoin.data.dense_vectors import Dataset
from lshjoin.measures.base import Measure
from lshjoin.methods.base import Method, Search
from lshjoin.methods.hashing.sketch_filter import FilterLimits, calibrate
from lshjoin.runtime.context import Context
from lshjoin.sketches.packed import PackedSketches, sketch_dataset


@dataclass(frozen=True)
class FilteredMethod(Method):
    """A method that may miss a pair, and that puts those it finds to the calibrated test."""

    hashes: int  # computed for each record
    alpha: float  # the most that the test may lose on the threshold; 0 for no test
    seed: int

    @abstractmethod
    def miss(self, measure: Measure) -> float:
        """The chance that a pair on the threshold never comes to the test."""

    def limits(self, measure: Measure) -> FilterLimits:
        return calibrate(measure.match_probability(bits=1), self.alpha, self.hashes)

    def guaranteed_recall(self, measure: Measure) -> float:
        # The two losses add up at worst, so the search and the test may share hashes.
        return max(1 - self.miss(measure) - self.limits(measure).loss, 0.0)

    def memory(self, dataset: Dataset) -> tuple[float, float]:
        sketches = dataset.records * self.hashes * (getattr(self, "hash_bits", 1) + 1) / 8
        return sketches, super().memory(dataset)[1] + (24 if self.name == "lsh" else 400) * dataset.records

    def parameters(self) -> dict[str, Any]:
        return {"hashes": self.hashes}


class HashingMethod(FilteredMethod):
    """A method that needs nothing but sketches, and so can start from a sketch file."""

    hash_bits: int  # kept of each hash

    @abstractmethod
    def search_sketches(
        self, sketches: PackedSketches, right_start: int, measure: Measure, context: Context
    ) -> Search:
        """The search among the rows of `sketches`: across `right_start`, unless that is -1."""

    def search(self, dataset: Dataset, measure: Measure, context: Context) -> Search:
        sketches = sketch_dataset(
            dataset, measure.hash_family(self.hashes, self.seed), self.hash_bits, context
        )
        return self.search_sketches(sketches, dataset.right_start, measure, context)
