"""Chosen Path (Christiani and Pagh), for Braun-Blanquet similarity."""

import math
from dataclasses import dataclass

import numpy as np

from lshjoin.data.token_sets import TokenSets, prefetch_record
from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.base import Parameters, Search
from lshjoin.methods.costs import Estimate
from lshjoin.methods.hashing.base import FilteredMethod
from lshjoin.methods.hashing.buckets import Buckets
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import make_filter
from lshjoin.methods.hashing.tree_costs import tree_candidate, tree_estimate
from lshjoin.methods.hashing.trees import Tree, search_trees
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix
from lshjoin.sketches.packed import sketch_dataset


def path_miss(depth: int, repetitions: int) -> float:
    """The chance that a similar pair shares no path of `depth` tokens in any tree.

    A shared path has Binomial(overlap, 1 / (t * larger size)) shared children. The mean is at least 1, and
    long records, where that tends to Poisson(1), are the worst case.
    """
    survival = 1.0
    for _ in range(depth):
        survival = -math.expm1(-survival)
    return (1 - survival) ** repetitions


@dataclass(frozen=True)
class ChosenPath(FilteredMethod[TokenSets]):
    """Proposes the pairs that share a random path of `depth` tokens in one of `repetitions` trees.

    A record's path grows by each of its tokens with probability `1 / (threshold * size)`, as decided by a hash of
    the path and the token.
    """

    depth: int
    repetitions: int

    name = "chosen-path"
    strategy = "random token paths"
    scratch_per_record = 400

    @classmethod
    def estimate(cls, problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
        problem = problem.filtered()
        threshold = float(problem.measure.threshold)

        def variant(hashes: int, depth: int, repetitions: int) -> Estimate:
            jaccard, length = problem.agreement.shares, problem.tokens / max(problem.records, 1)
            method = cls(hashes, problem.alpha, problem.strategy.seed, depth, repetitions)
            shared = 2 * jaccard / (1 + jaccard) / threshold
            return tree_estimate(problem, method, repetitions, shared, 1 / threshold, depth, length)

        return tree_candidate(problem, selector, list(problem.pools), path_miss, variant)

    def miss(self, measure: HashedMeasure) -> float:
        return path_miss(self.depth, self.repetitions)

    def parameters(self) -> Parameters:
        return {"depth": self.depth, "repetitions": self.repetitions, **super().parameters()}

    def search(self, dataset: TokenSets, measure: HashedMeasure, context: Context) -> Search:
        bits = sketch_dataset(dataset, measure.hash_family(self.hashes, self.seed), 8, context).bits

        def split(nodes: Buckets, settled: Array, salt: np.uint64, entries: Array) -> int:
            return _extend(dataset, nodes, float(measure.threshold), salt, entries)

        tree = Tree(self.depth, lambda nodes, salt: np.zeros(len(nodes.members), np.bool_), split)
        sketch_filter = make_filter(bits, self.limits(measure))
        return search_trees(tree, self.repetitions, self.seed, sketch_filter, dataset.right_start, context)


@kernel
def _extend(dataset: TokenSets, nodes: Buckets, threshold: float, salt: np.uint64, entries: Array) -> int:
    """Extend the paths by one token: write the children's `entries` that fit, and return how many there are.

    A node is the records that share a path. Singleton tokens are skipped, since no partner could follow them.
    """
    count = 0
    for member in range(len(nodes.members)):
        prefetch_record(dataset, nodes.members, member)
        record = nodes.members[member]
        path = mix(salt + np.uint64(nodes.ends[member]))
        chance = np.uint64(2.0**32 / max(threshold * dataset.sizes[record], 1.0) + 1)
        for token in dataset.tokens[dataset.starts[record] : dataset.ends[record]]:
            draw = mix(path + np.uint64(token))
            if draw >> np.uint64(32) < chance:
                if count < len(entries):
                    entries[count] = draw << np.uint64(32) | np.uint64(record)
                count += 1
    return count
