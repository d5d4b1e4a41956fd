"""Exact search within a Hamming radius, by blocks of bits (Manku, Jain and Das Sarma).

`r` differing bits spoil at most `r` blocks, so a pair agrees in all the others. Each choice of that many
blocks is a band, and the buckets are those of LSH.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from lshjoin.data.dense_vectors import Dataset
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance
from lshjoin.methods.base import Method, Search
from lshjoin.methods.hashing.buckets import Bands, search_buckets
from lshjoin.methods.hashing.sketch_filter import FilterLimits, SketchFilter, make_filter
from lshjoin.methods.vectors.folding import fold
from lshjoin.runtime.context import Context


@dataclass(frozen=True)
class MultiIndexHashing(Method):
    """The records are folded to `words` words, whose bits are dealt out in turn to `blocks` blocks."""

    blocks: int
    words: int

    name = "allpairs"
    strategy = "blocks of bits"

    def memory(self, dataset: Dataset) -> tuple[float, float]:
        return 8 * (self.words + 4) * dataset.records, 100 * dataset.records

    def banded(self, dataset: Dataset, measure: Measure, context: Context) -> tuple[Bands, SketchFilter]:
        assert isinstance(measure, Distance)
        radius, folded = int(measure.reach), fold(dataset, self.words)
        in_block = np.arange(64 * self.words) % self.blocks == np.arange(self.blocks)[:, None]
        blocks = np.packbits(in_block, axis=1, bitorder="little").view(np.uint64)
        choices = np.array(list(itertools.combinations(range(self.blocks), self.blocks - radius)))
        masks = np.bitwise_or.reduce(blocks[choices], axis=1)
        places = np.tile(np.arange(self.words, dtype=np.uint64), (len(masks), 1))
        return Bands(folded, places, masks), make_filter(folded, FilterLimits(radius, radius, 0.0))

    def search(self, dataset: Dataset, measure: Distance, context: Context) -> Search:
        return search_buckets(*self.banded(dataset, measure, context), dataset.right_start)
