"""Tiles of bit vectors, compared by XOR and popcount. A tile's box is its range of sizes."""

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.measures.base import Measure, Ratio
from lshjoin.methods.vectors.tiles import Space, as_columns
from lshjoin.methods.vectors.xor_folding import fold
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import convert, load, minimum, popcount, splat, store

_LANES = 16
_SLACK = 1e-6


class BitSpace(Space):
    """Tiles of folded records. A pair's bound is the score that it would have if its folds showed every difference."""

    def __init__(self, dataset: Dataset, measure: Measure, words: int, tile: int) -> None:
        super().__init__(dataset, dataset.sizes[:, None], tile)
        self._ratio = measure.ratio_for(dataset)
        self._rows = np.column_stack((fold(dataset, words), dataset.sizes.astype(np.uint64)))[self.order]

    def _gaps(self, tile: int, others: slice) -> Array:
        """Minus the score of the nearest two sizes, if one set lay inside the other."""
        other_sizes = np.clip(self._lows[tile, 0], self._lows[others, 0], self._highs[others, 0])
        sizes = np.clip(other_sizes, self._lows[tile, 0], self._highs[tile, 0])
        if self._ratio.above == 0:
            return np.asarray(np.abs(sizes - other_sizes))
        overlap = np.minimum(sizes, other_sizes)
        below = self._ratio.of_sizes(sizes, other_sizes) - self._ratio.below * overlap
        return np.asarray(-self._ratio.above * overlap / below)

    def _limits(self, rows: slice, scores: Array) -> tuple[Array, float]:
        """Each row's least score, lowered to allow for rounding, and the widest gap that may still hold a partner."""
        floors = np.maximum(scores, -1e30)
        floors -= _SLACK * np.maximum(np.abs(floors), 1)
        return floors, -float(floors.min())

    def _probes(self, rows: slice) -> Array:
        return as_columns(self._rows[rows])

    def _bound(self, probes: Array, rows: slice, bounds: Array) -> None:
        _score_bits(probes, self._rows[rows], self._ratio, bounds)


@kernel
def _score_bits(probes: Array, rows: Array, ratio: Ratio, bounds: Array) -> None:
    """Write each pair's score to `bounds[row, probe]`. The last word of a row, or of a probe's column, is its size."""
    words, width = rows.shape[1] - 1, probes.shape[1]
    above, below = splat(np.float32(ratio.above), _LANES), splat(np.float32(ratio.below), _LANES)
    per_both, per_left = splat(np.float32(ratio.larger), _LANES), splat(np.float32(ratio.left), _LANES)
    per_smaller = splat(np.float32(ratio.smaller - ratio.larger), _LANES)
    for row in range(len(rows)):
        right = splat(np.float32(np.int32(rows[row, words])), _LANES)
        for lane in range(0, width, _LANES):
            counts = splat(np.uint64(0), _LANES)
            for word in range(words):
                counts += popcount(load(probes, word * width + lane, _LANES) ^ splat(rows[row, word], _LANES))
            differing = convert(convert(counts, np.int32), np.float32)
            if ratio.above:
                left = convert(convert(load(probes, words * width + lane, _LANES), np.int32), np.float32)
                overlap = (left + right - differing) * splat(np.float32(0.5), _LANES)
                sizes = per_both * (left + right) + per_smaller * minimum(left, right) + per_left * left
                scores = above * overlap / (sizes - below * overlap)
            else:
                scores = splat(np.float32(0), _LANES) - differing
            store(bounds, row * width + lane, scores)
