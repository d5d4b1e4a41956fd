"""Methods that learn from the data, and so have no recall for each pair. The run certifies their average recall."""

from abc import abstractmethod
from typing import Self

from lshjoin.data.pairs import Pairs
from lshjoin.methods.base import DatasetType, MeasureType
from lshjoin.methods.costs import Estimate
from lshjoin.methods.exact import BestFirstMethod
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array


class LearnedMethod(BestFirstMethod[DatasetType, MeasureType]):
    """A method that is tuned by one number, its effort. Raising it never loses a pair, and enough finds all."""

    is_exact = False

    @classmethod
    @abstractmethod
    def least_seconds(cls, dataset: DatasetType, measure: MeasureType) -> float:
        """About how long learning and a search would take on data that suits the method."""

    @classmethod
    @abstractmethod
    def learning_bytes(cls, dataset: DatasetType) -> float:
        """The memory that `fit` takes beside the dataset."""

    @classmethod
    @abstractmethod
    def fit(cls, dataset: DatasetType, measure: MeasureType, seed: int, context: Context) -> Self:
        """Learn from the dataset, and return the method at its least effort. It then serves only that dataset."""

    @abstractmethod
    def efforts_needed(self, pairs: Pairs) -> Array:
        """The least effort at which each of these pairs is found. In a two-sided search, `left` is of the left side."""

    @abstractmethod
    def with_effort(self, effort: float) -> Self:
        """The same method at this effort."""

    @abstractmethod
    def estimate_top_k(self, dataset: DatasetType, measure: MeasureType, wanted: int) -> Estimate:
        """The work of a search at the present effort. `wanted` is 0 for a search for all pairs."""

    @classmethod
    def for_top_k(cls, dataset: DatasetType) -> None:
        return None  # Only `fit` gives a variant.

    def guaranteed_recall(self, measure: MeasureType) -> float:
        return 0.0
