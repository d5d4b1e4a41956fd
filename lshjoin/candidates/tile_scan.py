"""The scan of tiles, as a method."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lshjoin.candidates.base import Method, Search
from lshjoin.candidates.bit_scan import BitSpace
from lshjoin.candidates.folding import full_words
from lshjoin.candidates.tiles import TILE, Space
from lshjoin.candidates.vector_scan import VectorSpace
from lshjoin.measures.base import Measure
from lshjoin.records.points import Arranged, Points
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run


def has_floats(layout: Arranged) -> bool:
    return isinstance(layout, Points) and not layout.form.is_bits


@dataclass(frozen=True)
class TileScan(Method):
    """Pairs are bounded through a `head` of so many coordinates, along any `axes`, or of so many words of bits."""

    head: int
    axes: Array | None = field(default=None, compare=False, repr=False)

    name = "allpairs"
    strategy = "scan of tiles"

    @classmethod
    def whole(cls, layout: Any) -> "TileScan":
        return cls(layout.form.width if has_floats(layout) else full_words(layout))

    def parameters(self) -> dict[str, Any]:
        return {"head": self.head}

    def memory(self, layout: Arranged) -> tuple[float, float]:
        row_bytes = (8 if has_floats(layout) else 24) * (self.head + 2)
        # Each thread has its bounds and pairs, and up to three copies of one tile.
        return row_bytes * layout.records, (4 << 20) + 1.5 * row_bytes * min(layout.records, TILE)

    def space(self, layout: Any, measure: Measure, run: Run, tile: int = TILE) -> Space:
        if has_floats(layout):
            return VectorSpace(layout, measure, self.head, self.axes, run, tile)
        return BitSpace(layout, measure, self.head, tile)

    def search(self, layout: Arranged, measure: Measure, run: Run) -> Search:
        if layout.records == 0:
            return Search([], iter)
        space = self.space(layout, measure, run)

        def least_scores(tile: int) -> Array:
            return np.full(space.edges[tile + 1] - space.edges[tile], float(measure.threshold))

        return Search(range(space.left_tiles), lambda tile: space.scan(tile, lambda: least_scores(tile)))
