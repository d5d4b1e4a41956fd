"""What the bit-matrix scans for sets and for cosine have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np

from lshjoin.data.token_sets import TokenSets
from lshjoin.methods.base import Method, Search
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array


class Scan(Method):
    name = "allpairs"
    strategy = "bit-matrix scan"

    def search(self, dataset: TokenSets, measure: Any, context: Context) -> Search:
        first, stop = self.partners(dataset, measure)
        records = np.flatnonzero(first < stop)
        return self.search_from(records, first[records], stop[records], dataset, measure, context)

    @abstractmethod
    def partners(self, dataset: TokenSets, measure: Any) -> tuple[Array, Array]:
        """Each record's range of partners."""

    @abstractmethod
    def search_from(
        self, records: Array, first: Array, stop: Array, dataset: TokenSets, measure: Any, context: Context
    ) -> Search:
        """The search with only `records` as probes, each with its range of partners."""
