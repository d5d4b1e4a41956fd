"""Measures of weighted records. Each implies a least cosine, which the exact filters enforce."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.abilities import SHARE_OF_MASS, CosineBounded, TokenMeasure
from lshjoin.measures.base import SLACK, Verifier
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.threads import PerThread

# float32 weights move a score by at most 1.2e-7 for cosine, and twice that for a ratio of sums.
ROUNDING = 2.5e-7


class WeightedMeasure(TokenMeasure, CosineBounded):
    """A similarity of weighted records, which is decided in floating point."""

    kinds = frozenset({"tokens"})
    bounds = frozenset({"cosine", "least cosine"})
    reads_weights = True
    weighing_bytes = 8
    prefix_counting = SHARE_OF_MASS

    @property
    def lowered_threshold(self) -> float:
        """The threshold for filters: low enough to pass whatever verification would."""
        return max(float(self.threshold) - 4 * ROUNDING, 1e-30)

    @property
    @abstractmethod
    def filter_threshold(self) -> float:
        """The least dot product of the `dataset.units` of a pair that may pass."""

    def prefix_allowance(self, before: Array) -> Array:
        with np.errstate(divide="ignore"):  # by Cauchy-Schwarz on what remains of both records
            return np.asarray(1 + SLACK - self.filter_threshold**2 * (1 / np.maximum(1 - before + SLACK, 0)))

    def _can_pair(self, dataset: TokenSets) -> Array:
        return shared_masses(dataset) >= self.filter_threshold**2

    def _verifier_from(
        self, verify: Callable[[TokenSets, float, Pairs, Array, ScoredPairs], int], dataset: TokenSets
    ) -> Verifier:
        """Wrap a kernel that spreads one record of each pair over a zeroed array, by token."""
        dense = PerThread(lambda: np.zeros(len(dataset.keys), np.float32))

        def verifier(pairs: Pairs) -> ScoredPairs:
            kept = ScoredPairs.with_capacity(len(pairs.left))
            return kept.part(slice(verify(dataset, float(self.threshold), pairs, dense.value, kept)))

        return verifier


def shared_masses(dataset: TokenSets) -> Array:
    """An upper bound on the squared length of each record's `units` without its singleton tokens."""
    masses = np.empty(dataset.records)
    _subtract_singletons(dataset, masses)
    return masses


@kernel
def _subtract_singletons(dataset: TokenSets, masses: Array) -> None:
    for record in range(len(masses)):
        mass = 1.0 + ROUNDING
        for weight in dataset.units[dataset.ends[record] - dataset.sizes[record] : dataset.starts[record]]:
            mass -= np.float64(weight) ** 2
        masses[record] = mass if dataset.starts[record] < dataset.ends[record] else 0.0


@helper
def spread(dataset: TokenSets, record: int, dense: Array, factor: np.float32) -> None:
    """Put the record's shared weights, times `factor`, at their tokens; 0 clears them again."""
    for entry in range(np.uint64(dataset.starts[record]), np.uint64(dataset.ends[record])):
        dense[dataset.tokens[entry]] = dataset.weights[entry] * factor


@helper
def keep_if_passing(
    pairs: Pairs, pair: int, score: float, threshold: float, kept: ScoredPairs, count: int
) -> int:
    """Append the pair to `kept` if `score` reaches the threshold to within rounding, and return the new count."""
    if score < threshold - ROUNDING or score <= 0:
        return count
    kept.left[count], kept.right[count] = pairs.left[pair], pairs.right[pair]
    # Digits past the seventh are noise, which would differ with the order of the sum.
    kept.scores[count] = 1.0 if score >= 1 - ROUNDING else max(np.rint(score * 1e7) / 1e7, threshold)
    return count + 1
