"""Cosine similarity of weighted records, which the layout holds at length 1."""

import math

import numpy as np

from lshjoin.measures.base import Verifier
from lshjoin.measures.rows import PRODUCTS, same_block, sum_rows
from lshjoin.measures.weighted import WeightedMeasure, keep_if_passing, spread
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.records.layout import Layout, prefetch_records
from lshjoin.records.model import Records
from lshjoin.records.points import Points
from lshjoin.records.weights import unit_rows, unit_weights
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.run import Run
from lshjoin.sketches.simhash import SimHash


class Cosine(WeightedMeasure):
    name = "cosine"
    family = SimHash

    @property
    def filter_threshold(self) -> float:
        return self.lowered_threshold

    def collision_law(self) -> float:
        return 1 - math.acos(self.lowered_threshold) / math.pi

    def similarity_at(self, probabilities: Array) -> Array:
        return np.cos(np.pi * (1 - probabilities))

    def weigh(self, records: Records, scheme: str, idf: Array | None, run: Run) -> Array:
        return unit_weights(records, scheme, idf, run)

    def weigh_rows(self, records: Records, run: Run) -> Records:
        return unit_rows(records, run)

    def _token_verifier(self, layout: Layout) -> Verifier:
        return self._verifier_from(_verify, layout)

    def _row_verifier(self, points: Points) -> Verifier:
        def verify(pairs: Pairs) -> ScoredPairs:
            pairs = same_block(points, pairs)
            kept = ScoredPairs.with_room(len(pairs.left))
            return kept.part(
                slice(_keep(pairs, sum_rows(points, pairs, PRODUCTS), float(self.threshold), kept))
            )

        return verify


@kernel
def _keep(pairs: Pairs, dots: Array, threshold: float, kept: ScoredPairs) -> int:
    count = 0
    for pair in range(len(dots)):
        count = keep_if_passing(pairs, pair, dots[pair], threshold, kept, count)
    return count


@kernel
def _verify(layout: Layout, threshold: float, pairs: Pairs, dense: Array, kept: ScoredPairs) -> int:
    """Write the pairs that reach `threshold` to `kept`. `dense` is zero before and after."""
    count = 0
    for pair in range(len(pairs.left)):
        record, partner = pairs.left[pair], pairs.right[pair]
        if pair == 0 or record != pairs.left[pair - 1]:
            spread(layout, record, dense, np.float32(1))
        prefetch_records(layout, pairs, pair)
        dot = _dot(layout, np.uint64(layout.starts[partner]), np.uint64(layout.ends[partner]), dense)
        count = keep_if_passing(pairs, pair, dot, threshold, kept, count)
        if pair + 1 == len(pairs.left) or record != pairs.left[pair + 1]:
            spread(layout, record, dense, np.float32(0))
    return count


@helper
def _term(layout: Layout, entry: np.uint64, dense: Array) -> float:
    return np.float64(layout.weights[entry]) * np.float64(dense[layout.tokens[entry]])


@helper
def _dot(layout: Layout, entry: np.uint64, end: np.uint64, dense: Array) -> float:
    """Summed four terms at a time, as one running sum would wait on each addition."""
    total = 0.0
    while entry + np.uint64(4) <= end:
        early = _term(layout, entry, dense) + _term(layout, entry + np.uint64(1), dense)
        late = _term(layout, entry + np.uint64(2), dense) + _term(layout, entry + np.uint64(3), dense)
        total += early + late
        entry += np.uint64(4)
    while entry < end:
        total += _term(layout, entry, dense)
        entry += np.uint64(1)
    return total
