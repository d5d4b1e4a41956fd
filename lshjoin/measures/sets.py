"""The set measures. Each is a `Ratio`, with the law that ties it to MinHash where there is one."""

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.measures.abilities import CosineBounded, EstimatedMeasure, HashedMeasure
from lshjoin.measures.base import SLACK, Ratio, Verifier
from lshjoin.measures.overlap import SetMeasure
from lshjoin.runtime.jit import Array
from lshjoin.sketches.minhash import MinHash


class MinHashedSetMeasure(SetMeasure, HashedMeasure, CosineBounded):
    """A set measure that implies a least Jaccard similarity, which is its collision law."""

    bounds = frozenset({"overlap", "least cosine"})
    family = MinHash

    @property
    def min_size_ratio(self) -> float:
        return self.collision_law()  # The ratio of the sizes is never under the Jaccard similarity.

    def max_differing_tokens(self, sizes: Array) -> Array:
        return sizes * (1 / self.collision_law() - 1) + SLACK

    def least_cosines(self, scores: Array) -> Array:
        return scores


class Jaccard(MinHashedSetMeasure, EstimatedMeasure):
    """The overlap divided by the size of the union."""

    name = "jaccard"
    ratio = Ratio(smaller=1, larger=1, below=1)

    def least_cosines(self, scores: Array) -> Array:
        return 2 - 2 / (1 + scores)  # This is the Dice score, which the cosine is never under.

    def collision_law(self) -> float:
        return float(self.threshold)

    def similarity_at(self, probabilities: Array) -> Array:
        return probabilities


class Dice(MinHashedSetMeasure, EstimatedMeasure):
    """Twice the overlap divided by the sum of the two sizes."""

    name = "dice"
    ratio = Ratio(above=2, smaller=1, larger=1)

    def collision_law(self) -> float:
        return float(self.threshold / (2 - self.threshold))

    def similarity_at(self, probabilities: Array) -> Array:
        return 2 * probabilities / (1 + probabilities)


class BraunBlanquet(MinHashedSetMeasure):
    """The overlap divided by the larger size. It never exceeds Dice, so Dice's collision law is a floor for it."""

    name = "braun-blanquet"
    ratio = Ratio(larger=1)
    bounds = frozenset({"overlap", "share of larger", "least cosine"})

    def collision_law(self) -> float:
        return Dice(self.threshold).collision_law()


class Overlap(SetMeasure):
    """The overlap divided by the smaller size. It is 1 where either record lies inside the other."""

    name = "overlap"
    ratio = Ratio(smaller=1)
    best_means_equal = False


class Containment(SetMeasure):
    """The overlap divided by the size of the left record."""

    name = "containment"
    ratio = Ratio(left=1)
    directed = True
    best_means_equal = False

    def ratio_for(self, dataset: Dataset) -> Ratio:
        # A self-join looks for the smaller record inside the larger: the other direction implies it.
        return self.ratio if dataset.two_sided else Overlap.ratio

    def verifier(self, dataset: Dataset) -> Verifier:
        verify = super().verifier(dataset)
        reverse = BraunBlanquet(self.threshold).verifier(dataset)

        def verify_directions(pairs: Pairs) -> ScoredPairs:
            left, right, scores = verify(pairs)
            if dataset.two_sided:  # the left side has the lower positions
                return ScoredPairs(np.minimum(left, right), np.maximum(left, right), scores)
            in_order = dataset.sizes[left] <= dataset.sizes[right]
            inward = ScoredPairs(np.where(in_order, left, right), np.where(in_order, right, left), scores)
            outward = reverse(Pairs(inward.right, inward.left))
            return ScoredPairs.concatenate((inward, outward))

        return verify_directions
