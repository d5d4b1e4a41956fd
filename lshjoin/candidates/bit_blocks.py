"""Exact search within a Hamming radius, by blocks of bits (Manku, Jain and Das Sarma).

`r` differing bits spoil at most `r` blocks, so a pair agrees in all the others. Each choice of that many
blocks is a band, and the buckets are those of LSH.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from lshjoin.candidates.base import Method, Search
from lshjoin.candidates.buckets import Bands, search_buckets
from lshjoin.candidates.folding import fold
from lshjoin.candidates.screen import Limits, Screen, make_screen
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.records.points import Arranged
from lshjoin.runtime.run import Run


@dataclass(frozen=True)
class BitBlocks(Method):
    """The records are folded to `words` words, whose bits are dealt out in turn to `blocks` blocks."""

    blocks: int
    words: int

    name = "allpairs"
    strategy = "blocks of bits"

    def memory(self, layout: Arranged) -> tuple[float, float]:
        return 8 * (self.words + 4) * layout.records, 100 * layout.records

    def banded(self, layout: Arranged, measure: Measure, run: Run) -> tuple[Bands, Screen]:
        assert isinstance(measure, Distance)
        radius, folded = int(measure.reach), fold(layout, self.words)
        in_block = np.arange(64 * self.words) % self.blocks == np.arange(self.blocks)[:, None]
        blocks = np.packbits(in_block, axis=1, bitorder="little").view(np.uint64)
        choices = np.array(list(itertools.combinations(range(self.blocks), self.blocks - radius)))
        masks = np.bitwise_or.reduce(blocks[choices], axis=1)
        places = np.tile(np.arange(self.words, dtype=np.uint64), (len(masks), 1))
        return Bands(folded, places, masks), make_screen(folded, Limits(radius, radius, 0.0))

    def search(self, layout: Arranged, measure: Distance, run: Run) -> Search:
        return search_buckets(*self.banded(layout, measure, run), layout.right_start)
