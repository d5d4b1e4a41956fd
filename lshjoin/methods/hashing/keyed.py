"""The methods that an index can store: each files a record under some keys, and finds its partners under those."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

from lshjoin.data.dataset import Dataset
from lshjoin.methods.base import MeasureType, Method
from lshjoin.methods.hashing.sketch_filter import SketchFilter
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array


class RecordKeys(NamedTuple):
    """The keys of a dataset's records, and the filter that two records with a common key must pass."""

    # For a span of the records, it gives an entry `key << 32 | record` for each key, in order of record.
    entries: Callable[[slice], Array]
    sketch_filter: SketchFilter


class KeyedMethod(Method[Dataset, MeasureType]):
    """A method whose candidates have a uniform 32-bit key in common. The keys are part of the index's format."""

    @abstractmethod
    def keyed(
        self, dataset: Dataset, measure: MeasureType, context: Context, for_queries: bool
    ) -> RecordKeys:
        """The keys under which an index files these records, or under which it looks them up as queries."""

    @abstractmethod
    def to_json(self) -> Report:
        """The parameters as an index stores them. The keys are part of its format."""

    @classmethod
    @abstractmethod
    def from_json(cls, stored: Report) -> Self:
        """Read a method that `to_json` wrote."""
