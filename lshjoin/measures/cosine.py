"""Cosine similarity of weighted records, which the dataset holds at length 1."""

import math

import numpy as np

from lshjoin.data.batch import NumberedTokens
from lshjoin.data.dense import VectorBatch
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import TokenSets, prefetch_records
from lshjoin.data.weights import unit_rows, unit_weights
from lshjoin.measures.abilities import EstimatedMeasure, VectorMeasure
from lshjoin.measures.base import Verifier
from lshjoin.measures.row_kernels import PRODUCTS, same_block, sum_rows
from lshjoin.measures.weighted import ROUNDING, WeightedMeasure, keep_if_passing, spread
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.sketches.simhash import SimHash


class Cosine(WeightedMeasure, VectorMeasure, EstimatedMeasure):
    """The dot product of two records, each scaled to length 1."""

    name = "cosine"
    kinds = frozenset({"tokens", "vectors"})
    family = SimHash

    @property
    def filter_threshold(self) -> float:
        return self.lowered_threshold

    def collision_law(self) -> float:
        return 1 - math.acos(self.lowered_threshold) / math.pi

    def radii(self, scores: Array) -> Array:
        return np.asarray(np.sqrt(2 * np.maximum(1 + 4 * ROUNDING - scores, 0)))

    def squared_radii(self, scores: Array) -> Array:
        # A score is rounded to seven decimals, and is also raised to the threshold or to 1 from just below.
        is_raised = (scores <= float(self.threshold)) | (scores >= 1)
        return np.asarray(2 * (1 - scores + np.where(is_raised, ROUNDING + 1e-9, 5.1e-8)))

    def radius_offsets(self, vectors: DenseVectors) -> Array:
        everyone = np.arange(vectors.records, dtype=np.uint32)
        return sum_rows(vectors, Pairs(everyone, everyone), PRODUCTS) - 1

    def least_cosines(self, scores: Array) -> Array:
        return scores - 4 * ROUNDING

    def similarity_at(self, probabilities: Array) -> Array:
        return np.cos(np.pi * (1 - probabilities))

    def weigh(self, records: NumberedTokens, idf: Array | None, context: Context) -> Array:
        return unit_weights(records, self.weights, idf, context)

    def weigh_rows(self, records: VectorBatch, context: Context) -> VectorBatch:
        return unit_rows(records, context)

    def _token_verifier(self, dataset: TokenSets) -> Verifier:
        return self._verifier_from(_verify, dataset)

    def _row_verifier(self, vectors: DenseVectors) -> Verifier:
        def verify(pairs: Pairs) -> ScoredPairs:
            pairs = same_block(vectors, pairs)
            kept = ScoredPairs.with_capacity(len(pairs.left))
            count = _keep(pairs, sum_rows(vectors, pairs, PRODUCTS), float(self.threshold), kept)
            return kept.part(slice(count))

        return verify


@kernel
def _keep(pairs: Pairs, dots: Array, threshold: float, kept: ScoredPairs) -> int:
    """Write the pairs whose `dots` reach `threshold` to `kept`, and return their number."""
    count = 0
    for pair in range(len(dots)):
        count = keep_if_passing(pairs, pair, dots[pair], threshold, kept, count)
    return count


@kernel
def _verify(dataset: TokenSets, threshold: float, pairs: Pairs, dense: Array, kept: ScoredPairs) -> int:
    """Write the pairs that reach `threshold` to `kept`. `dense` is zero before and after."""
    count = 0
    for pair in range(len(pairs.left)):
        record, partner = pairs.left[pair], pairs.right[pair]
        if pair == 0 or record != pairs.left[pair - 1]:
            spread(dataset, record, dense, np.float32(1))
        prefetch_records(dataset, pairs, pair)
        dot = _dot(dataset, np.uint64(dataset.starts[partner]), np.uint64(dataset.ends[partner]), dense)
        count = keep_if_passing(pairs, pair, dot, threshold, kept, count)
        if pair + 1 == len(pairs.left) or record != pairs.left[pair + 1]:
            spread(dataset, record, dense, np.float32(0))
    return count


@helper
def _term(dataset: TokenSets, entry: np.uint64, dense: Array) -> float:
    return np.float64(dataset.weights[entry]) * np.float64(dense[dataset.tokens[entry]])


@helper
def _dot(dataset: TokenSets, entry: np.uint64, end: np.uint64, dense: Array) -> float:
    """The dot product of the entries with `dense`. It adds four terms at a time, so that additions overlap."""
    total = 0.0
    while entry + np.uint64(4) <= end:
        early = _term(dataset, entry, dense) + _term(dataset, entry + np.uint64(1), dense)
        late = _term(dataset, entry + np.uint64(2), dense) + _term(dataset, entry + np.uint64(3), dense)
        total += early + late
        entry += np.uint64(4)
    while entry < end:
        total += _term(dataset, entry, dense)
        entry += np.uint64(1)
    return total
