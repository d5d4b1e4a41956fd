"""Weighted Jaccard similarity: the sum of the smaller weights over the sum of the larger."""

import math

import numpy as np

from lshjoin.errors import InputError
from lshjoin.measures.base import Verifier
from lshjoin.measures.weighted import WeightedMeasure, keep_if_passing, spread
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.records.layout import Layout, prefetch_records
from lshjoin.records.model import Records, describe_record
from lshjoin.records.weights import scaled_values
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.run import Run
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.weighted_minhash import WeightedMinHash

_LEAST_WEIGHT, _MOST_WEIGHT = 1e-37, 1e37  # what float32 holds at full precision


class WeightedJaccard(WeightedMeasure):
    """As min(a, b) <= sqrt(ab), a pair at `t` has a cosine of at least 2t / (1 + t) in its weights' roots."""

    name = "weighted-jaccard"
    family = WeightedMinHash

    @property
    def filter_threshold(self) -> float:
        return 2 * self.lowered_threshold / (1 + self.lowered_threshold)

    def collision_law(self) -> float:
        return self.lowered_threshold

    def similarity_at(self, probabilities: Array) -> Array:
        return probabilities

    def weigh(self, records: Records, scheme: str, idf: Array | None, run: Run) -> Array:
        weights = scaled_values(records, scheme, idf)
        unfit = np.flatnonzero((weights < _LEAST_WEIGHT) | (weights > _MOST_WEIGHT))
        if len(unfit):
            record = describe_record(
                records.places, int(np.searchsorted(records.offsets, unfit[0], "right")) - 1
            )
            raise InputError(
                f"{record}: has the weight {scaled_values(records, scheme, None)[unfit[0]]:g}, but "
                "weighted-jaccard needs weights from "
                f"{_LEAST_WEIGHT:g} to {_MOST_WEIGHT:g}; use -m cosine or --weights binary"
            )
        return weights.astype(np.float32)

    def complete(self, layout: Layout) -> Layout:
        layout = layout._replace(units=np.empty_like(layout.weights))
        for span in split_by_work(layout.sizes):
            _unit_roots(layout, *span)
        return layout

    def _token_verifier(self, layout: Layout) -> Verifier:
        return self._verifier_from(_verify, layout)


@helper
def _total(layout: Layout, record: int) -> float:
    total = 0.0
    for weight in layout.weights[layout.ends[record] - layout.sizes[record] : layout.ends[record]]:
        total += np.float64(weight)
    return total


@kernel
def _unit_roots(layout: Layout, start: int, stop: int) -> None:
    for record in range(start, stop):
        total = _total(layout, record)
        for entry in range(layout.ends[record] - layout.sizes[record], layout.ends[record]):
            layout.units[entry] = math.sqrt(layout.weights[entry] / total)


@kernel
def _verify(layout: Layout, threshold: float, pairs: Pairs, dense: Array, kept: ScoredPairs) -> int:
    """Write the pairs that reach `threshold` to `kept`. `dense` is zero before and after."""
    count, total = 0, 0.0
    for pair in range(len(pairs.left)):
        record, partner = pairs.left[pair], pairs.right[pair]
        if pair == 0 or record != pairs.left[pair - 1]:
            spread(layout, record, dense, np.float32(1))
            total = _total(layout, record)
        prefetch_records(layout, pairs, pair)
        smaller = both = 0.0
        for entry in range(
            np.uint64(layout.ends[partner] - layout.sizes[partner]), np.uint64(layout.ends[partner])
        ):
            smaller += np.float64(min(layout.weights[entry], dense[layout.tokens[entry]]))
            both += np.float64(layout.weights[entry])
        count = keep_if_passing(pairs, pair, smaller / (total + both - smaller), threshold, kept, count)
        if pair + 1 == len(pairs.left) or record != pairs.left[pair + 1]:
            spread(layout, record, dense, np.float32(0))
    return count
