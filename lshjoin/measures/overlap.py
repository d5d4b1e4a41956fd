"""Set measures: each is the overlap divided by a sum of sizes, so one integer rule serves them all."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import TokenSets, prefetch_records
from lshjoin.measures.abilities import SHARE_OF_TOKENS, RowMeasure
from lshjoin.measures.base import SLACK, Ratio, Verifier
from lshjoin.measures.row_kernels import count_differing, same_block
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.threads import PerThread

_NO_LIMIT = 1 << 62
_LEAST_STEP = 1e-14


class OverlapRule(NamedTuple):
    """A pair passes when `overlap * scale >= per_smaller * |smaller| + per_larger * |larger|`."""

    scale: int
    per_smaller: int
    per_larger: int


@helper
def scaled_requirement(rule: OverlapRule, smaller: int, larger: int) -> int:
    """The overlap that records of these sizes need, times `rule.scale`."""
    return rule.per_smaller * smaller + rule.per_larger * larger


def required_overlap(rule: OverlapRule, smaller: Array, larger: Array) -> Array:
    """The least overlap with which records of these sizes pass."""
    return np.maximum(-(-(rule.per_smaller * smaller + rule.per_larger * larger) // rule.scale), 1)


def smallest_partners(rule: OverlapRule, dataset: TokenSets, records: slice) -> Array:
    """The size of the smallest partner that each of `records` can have: one that lies wholly inside it."""
    spare = rule.scale - rule.per_smaller
    if spare == 0:
        return np.ones_like(dataset.sizes[records])
    return np.maximum(-(-rule.per_larger * dataset.sizes[records] // spare), 1)


@dataclass(frozen=True)
class SetMeasure(RowMeasure):
    """A measure of the overlap of two sets, decided in integers."""

    ratio: ClassVar[Ratio]
    kinds = frozenset({"tokens", "bits"})
    bounds = frozenset({"overlap"})
    prefix_counting = SHARE_OF_TOKENS

    def ratio_for(self, dataset: Dataset) -> Ratio:
        return self.ratio

    def rule(self, dataset: TokenSets, left_is_larger: bool) -> OverlapRule:
        """The threshold as a rule for the pairs whose left record is the larger, or the smaller."""
        ratio, threshold = self.ratio_for(dataset), self._exact_threshold(dataset)
        above, below = threshold.numerator, threshold.denominator
        return OverlapRule(
            scale=ratio.above * below + ratio.below * above,
            per_smaller=above * (ratio.smaller + (0 if left_is_larger else ratio.left)),
            per_larger=above * (ratio.larger + (ratio.left if left_is_larger else 0)),
        )

    def least_step(self, dataset: Dataset) -> float:
        # No score has a denominator above the sum of two sizes. A float could not hold a far smaller step.
        step = 1 / (2 * int(dataset.sizes.max(initial=1))) ** 2
        return step if step > _LEAST_STEP else 0.0

    def sizes_allow(self, left: Array, right: Array) -> Array:
        # At best, one record lies inside the other.
        overlap = np.minimum(left, right)
        below = self.ratio.of_sizes(left, right) - self.ratio.below * overlap
        return np.asarray(self.ratio.above * overlap >= float(self.threshold) * (1 - 1e-12) * below)

    def prefix_allowance(self, before: Array) -> Array:
        # The records are at least `left_size` and `right_size` times the overlap, and the score falls with both.
        above, smaller, larger, left, below = self.ratio
        with np.errstate(divide="ignore", invalid="ignore"):
            left_size = 1 / np.maximum(1 - before + SLACK, 0)
            spare = above / float(self.threshold) + below - left * left_size
            is_smaller = left_size * (smaller + larger) <= spare
            # Where the larger size has no part in the formula, nothing limits it.
            largest = (spare - smaller * left_size) / larger if larger else np.inf
            right_size = np.where(is_smaller, largest, (spare - larger * left_size) / smaller)
            return np.where(right_size > 0, 1 + SLACK - 1 / right_size, -1.0)

    def _can_pair(self, dataset: TokenSets) -> Array:
        # The best partner holds the record's shared tokens and nothing else.
        lengths = dataset.lengths
        possible = np.empty(dataset.records, np.bool_)
        for side, (part, _) in enumerate(dataset.sides()):
            rule = self.rule(dataset, left_is_larger=side == 0)
            spare = rule.scale - rule.per_smaller
            possible[part] = lengths[part] * spare >= rule.per_larger * dataset.sizes[part]
        return possible & (lengths > 0)

    def largest_partners(self, dataset: TokenSets) -> Array:
        """The size of the largest partner that each record can have."""
        largest = np.full(dataset.records, _NO_LIMIT)
        for side, (part, _) in enumerate(dataset.sides()):
            rule = self.rule(dataset, left_is_larger=side == 1)
            lengths = dataset.ends[part] - dataset.starts[part]
            spare = lengths * rule.scale - rule.per_smaller * dataset.sizes[part]
            largest[part] = spare // rule.per_larger if rule.per_larger else np.where(spare < 0, 0, _NO_LIMIT)
        return largest

    def _exact_threshold(self, dataset: Dataset) -> Fraction:
        # No score has a denominator above the sum of two sizes.
        return _round_up(self.threshold, 2 * int(dataset.sizes.max(initial=1)))

    def _row_verifier(self, vectors: DenseVectors) -> Verifier:
        ratio, threshold = self.ratio_for(vectors), self._exact_threshold(vectors)

        def verify(pairs: Pairs) -> ScoredPairs:
            pairs = same_block(vectors, pairs)
            left, right = vectors.sizes[np.minimum(*pairs)], vectors.sizes[np.maximum(*pairs)]
            overlap = (left + right - count_differing(vectors, pairs)) // 2
            above, below = ratio.above * overlap, ratio.of_sizes(left, right) - ratio.below * overlap
            passes = above * threshold.denominator >= threshold.numerator * below
            return ScoredPairs(*pairs, above / below).part(passes)

        return verify

    def _token_verifier(self, dataset: TokenSets) -> Verifier:
        ratio, threshold = self.ratio_for(dataset), self._exact_threshold(dataset)
        above, below = threshold.numerator, threshold.denominator
        marks = PerThread(lambda: np.zeros(len(dataset.keys), np.uint8))

        def verify(pairs: Pairs) -> ScoredPairs:
            kept = ScoredPairs.with_capacity(len(pairs.left))
            return kept.part(slice(_verify(dataset, ratio, above, below, pairs, marks.value, kept)))

        return verify


def _round_up(threshold: Fraction, limit: int) -> Fraction:
    """The least fraction at or above `threshold` whose denominator is at most `limit`.

    No score lies between the two, and its terms cannot overflow, however many digits were typed.
    """
    if threshold.denominator <= limit:
        return threshold
    nearest = threshold.limit_denominator(limit)
    if nearest >= threshold:
        return nearest
    # The next fraction c/d of the Farey sequence after a/b has bc - ad = 1, with the largest d in range.
    above, below = nearest.numerator, nearest.denominator
    denominator = -pow(above, -1, below) % below
    denominator += (limit - denominator) // below * below
    return Fraction(math.ceil(threshold * denominator), denominator)


@helper
def _mark(dataset: TokenSets, record: int, marks: Array, value: int) -> None:
    for token in dataset.tokens[dataset.starts[record] : dataset.ends[record]]:
        marks[token] = value


@kernel
def _verify(
    dataset: TokenSets, ratio: Ratio, above: int, below: int, pairs: Pairs, marks: Array, kept: ScoredPairs
) -> int:
    """Write the pairs that score at least `above / below` to `kept`. `marks` is zero before and after."""
    scale = ratio.above * below + ratio.below * above
    count = 0
    for pair in range(len(pairs.left)):
        record, partner = pairs.left[pair], pairs.right[pair]
        if pair == 0 or record != pairs.left[pair - 1]:
            _mark(dataset, record, marks, 1)
        prefetch_records(dataset, pairs, pair)
        size, partner_size = dataset.sizes[record], dataset.sizes[partner]
        sizes = ratio.smaller * min(size, partner_size) + ratio.larger * max(size, partner_size)
        sizes += ratio.left * (size if record < partner else partner_size)
        start, end = dataset.starts[partner], dataset.ends[partner]
        overlap = marked_overlap(dataset.tokens, start, end, marks, above * sizes, scale)
        kept.left[count], kept.right[count] = record, partner
        kept.scores[count] = ratio.above * overlap / (sizes - ratio.below * overlap)
        count += overlap * scale >= above * sizes
        if pair + 1 == len(pairs.left) or record != pairs.left[pair + 1]:
            _mark(dataset, record, marks, 0)
    return count


@helper
def marked_overlap(tokens: Array, start: int, end: int, marks: Array, requirement: int, scale: int) -> int:
    """The number of marked tokens from `start` to `end`. It may return 0 if that is under `requirement / scale`."""
    overlap = 0
    while start + 16 <= end:
        for entry in range(16):
            overlap += marks[tokens[np.uint64(start + entry)]]
        start += 16
        if (overlap + end - start) * scale < requirement:
            return 0
    while start < end:
        overlap += marks[tokens[np.uint64(start)]]
        start += 1
    return overlap
