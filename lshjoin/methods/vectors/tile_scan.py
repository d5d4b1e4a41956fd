"""The scan of tiles, as a method."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lshjoin.data.dense_vectors import Dataset, DenseVectors
from lshjoin.measures.base import Measure
from lshjoin.methods.base import Method, Search
from lshjoin.methods.vectors.bit_scan import BitSpace
from lshjoin.methods.vectors.folding import full_words
from lshjoin.methods.vectors.tiles import TILE, Space
from lshjoin.methods.vectors.vector_scan import VectorSpace
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array


def has_floats(dataset: Dataset) -> bool:
    return isinstance(dataset, DenseVectors) and not dataset.vector_type.is_bits


@dataclass(frozen=True)
class TileScan(Method):
    """Pairs are bounded through a `head` of so many coordinates, along any `axes`, or of so many words of bits."""

    head: int
    axes: Array | None = field(default=None, compare=False, repr=False)

    name = "allpairs"
    strategy = "scan of tiles"

    @classmethod
    def whole(cls, dataset: Any) -> "TileScan":
        return cls(dataset.vector_type.width if has_floats(dataset) else full_words(dataset))

    def parameters(self) -> dict[str, Any]:
        return {"head": self.head}

    def memory(self, dataset: Dataset) -> tuple[float, float]:
        row_bytes = (8 if has_floats(dataset) else 24) * (self.head + 2)
        # Each thread has its bounds and pairs, and up to three copies of one tile.
        return row_bytes * dataset.records, (4 << 20) + 1.5 * row_bytes * min(dataset.records, TILE)

    def space(self, dataset: Any, measure: Measure, context: Context, tile: int = TILE) -> Space:
        if has_floats(dataset):
            return VectorSpace(dataset, measure, self.head, self.axes, context, tile)
        return BitSpace(dataset, measure, self.head, tile)

    def search(self, dataset: Dataset, measure: Measure, context: Context) -> Search:
        if dataset.records == 0:
            return Search([], iter)
        space = self.space(dataset, measure, context)

        def least_scores(tile: int) -> Array:
            return np.full(space.edges[tile + 1] - space.edges[tile], float(measure.threshold))

        return Search(range(space.left_tiles), lambda tile: space.scan(tile, lambda: least_scores(tile)))
