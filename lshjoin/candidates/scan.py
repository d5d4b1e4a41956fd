"""What the bit-matrix scans for sets and for cosine have in common."""

from abc import abstractmethod
from typing import Any

import numpy as np

from lshjoin.candidates.base import Method, Search
from lshjoin.records.layout import Layout
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run


class Scan(Method):
    name = "allpairs"
    strategy = "bit-matrix scan"

    def search(self, layout: Layout, measure: Any, run: Run) -> Search:
        first, stop = self.partners(layout, measure)
        records = np.flatnonzero(first < stop)
        return self.search_from(records, first[records], stop[records], layout, measure, run)

    @abstractmethod
    def partners(self, layout: Layout, measure: Any) -> tuple[Array, Array]:
        """Each record's range of partners."""

    @abstractmethod
    def search_from(
        self, records: Array, first: Array, stop: Array, layout: Layout, measure: Any, run: Run
    ) -> Search:
        """The search with only `records` as probes, each with its range of partners."""
