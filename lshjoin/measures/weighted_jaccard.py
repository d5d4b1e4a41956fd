"""Weighted Jaccard similarity: the sum of the smaller weights over the sum of the larger."""

import math

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens, as_tokens
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import TokenSets, prefetch_records
from lshjoin.data.weights import scaled_values
from lshjoin.errors import InputError
from lshjoin.measures.abilities import EstimatedMeasure
from lshjoin.measures.base import Verifier
from lshjoin.measures.weighted import ROUNDING, WeightedMeasure, keep_if_passing, spread
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.weighted_minhash import WeightedMinHash

_MIN_WEIGHT, _MAX_WEIGHT = 1e-37, 1e37  # float32 holds these at full precision, also times any idf.


class WeightedJaccard(WeightedMeasure, EstimatedMeasure):
    """The sum of each token's smaller weight divided by the sum of its larger one.

    The cosine filters serve it through the square roots of the weights. Since min(a, b) <= sqrt(ab), the roots of a
    pair with similarity `t` have a cosine of at least 2t / (1 + t).
    """

    name = "weighted-jaccard"
    weighing_bytes = 16
    family = WeightedMinHash

    @property
    def filter_threshold(self) -> float:
        return 2 * self.lowered_threshold / (1 + self.lowered_threshold)

    def collision_law(self) -> float:
        return self.lowered_threshold

    def least_cosines(self, scores: Array) -> Array:
        return 2 - 2 / (1 + scores - 4 * ROUNDING)

    def similarity_at(self, probabilities: Array) -> Array:
        return probabilities  # A weighted MinHash agrees with a chance that equals the similarity.

    def check_values(self, batch: Batch) -> None:
        if self.weights == "binary" or (weights := as_tokens(batch).weights) is None:
            return
        if len(unfit := np.flatnonzero((weights < _MIN_WEIGHT) | (weights > _MAX_WEIGHT))):
            raise InputError(
                f"{batch.describe_entry(unfit[0])}: has the weight {weights[unfit[0]]:g}, but weighted-jaccard needs "
                f"weights from {_MIN_WEIGHT:g} to {_MAX_WEIGHT:g}; use -m cosine or --weights binary"
            )

    def weigh(self, records: NumberedTokens, idf: Array | None, context: Context) -> Array:
        return scaled_values(records, self.weights, idf).astype(np.float32)

    def complete(self, dataset: TokenSets) -> TokenSets:
        dataset = dataset._replace(units=np.empty_like(dataset.weights))
        for span in split_by_work(dataset.sizes):
            _unit_roots(dataset, *span)
        return dataset

    def _token_verifier(self, dataset: TokenSets) -> Verifier:
        return self._verifier_from(_verify, dataset)


@helper
def _total(dataset: TokenSets, record: int) -> float:
    total = 0.0
    for weight in dataset.weights[dataset.ends[record] - dataset.sizes[record] : dataset.ends[record]]:
        total += np.float64(weight)
    return total


@kernel
def _unit_roots(dataset: TokenSets, start: int, stop: int) -> None:
    """Write `dataset.units`: the square roots of each record's weights, scaled to length 1."""
    for record in range(start, stop):
        total = _total(dataset, record)
        for entry in range(dataset.ends[record] - dataset.sizes[record], dataset.ends[record]):
            dataset.units[entry] = math.sqrt(dataset.weights[entry] / total)


@kernel
def _verify(dataset: TokenSets, threshold: float, pairs: Pairs, dense: Array, kept: ScoredPairs) -> int:
    """Write the pairs that reach `threshold` to `kept`. `dense` is zero before and after."""
    count, total = 0, 0.0
    for pair in range(len(pairs.left)):
        record, partner = pairs.left[pair], pairs.right[pair]
        if pair == 0 or record != pairs.left[pair - 1]:
            spread(dataset, record, dense, np.float32(1))
            total = _total(dataset, record)
        prefetch_records(dataset, pairs, pair)
        smaller = both = 0.0
        end = dataset.ends[partner]
        for entry in range(np.uint64(end - dataset.sizes[partner]), np.uint64(end)):
            smaller += np.float64(min(dataset.weights[entry], dense[dataset.tokens[entry]]))
            both += np.float64(dataset.weights[entry])
        count = keep_if_passing(pairs, pair, smaller / (total + both - smaller), threshold, kept, count)
        if pair + 1 == len(pairs.left) or record != pairs.left[pair + 1]:
            spread(dataset, record, dense, np.float32(0))
    return count
