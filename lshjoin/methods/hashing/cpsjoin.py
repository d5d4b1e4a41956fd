"""CPSJoin (Christiani, Pagh and Sivertsen): split by MinHash values until comparing is cheaper."""

import functools
from dataclasses import dataclass

import numpy as np

from lshjoin.measures.abilities import HashedMeasure
from lshjoin.methods.base import Parameters, Search
from lshjoin.methods.costs import Estimate
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.buckets import Buckets
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, make_filter
from lshjoin.methods.hashing.tree_costs import tree_candidate, tree_estimate
from lshjoin.methods.hashing.trees import Tree, search_trees
from lshjoin.methods.plan_selector import PlanCandidate, PlanSelector
from lshjoin.options.table import Strategy
from lshjoin.pruning.binomial import binomial_pmf
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel, signed
from lshjoin.runtime.mixing import mix
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.sketches.packed import PackedSketches

POSITIONS = 128  # the MinHashes that a node may be split by
NODE_LIMIT = 250  # a node of at most this many records is compared pairwise
_EPSILON = 0.1  # a record whose mean similarity to its node is within this share of the threshold is settled


def tree_miss(threshold: float, depth: int, repetitions: int) -> float:
    """The chance that a pair on the threshold reaches the last level of no tree, which bounds its miss."""
    agreeing = np.arange(POSITIONS + 1)
    survival = np.ones(POSITIONS + 1)
    for _ in range(depth):
        survival = 1 - (1 - survival * _split_chance(threshold)) ** agreeing
    return float((binomial_pmf(POSITIONS, threshold) * (1 - survival) ** repetitions).sum())


def _split_chance(threshold: float) -> float:
    """The chance that a node is split by any given one of the `POSITIONS`."""
    return min(1 / (threshold * POSITIONS), 1.0)


@dataclass(frozen=True)
class CpsJoin(HashingMethod):
    """Proposes the pairs that meet in a node of one of `repetitions` trees, each at most `depth` deep."""

    depth: int
    repetitions: int

    name = "cpsjoin"
    strategy = "adaptive MinHash trees"
    hash_bits = 16
    scratch_per_record = 400

    @classmethod
    def estimate(cls, problem: HashingProblem, selector: PlanSelector) -> PlanCandidate:
        problem = problem.filtered()
        threshold = problem.measure.collision_law()

        def variant(hashes: int, depth: int, repetitions: int) -> Estimate:
            shares, pairs = problem.agreement.shares, problem.agreement.pairs
            # Splitting stops early where the node around a typical record is small enough.
            levels = 0
            while levels < depth and 2 * (pairs * shares**levels).sum() > NODE_LIMIT * problem.records:
                levels += 1
            method = cls(hashes, problem.alpha, problem.strategy.seed, depth, repetitions)
            return tree_estimate(problem, method, repetitions, shares / threshold, 1 / threshold, levels, 0)

        pools = [pool for pool in problem.pools if pool >= POSITIONS]
        return tree_candidate(problem, selector, pools, functools.partial(tree_miss, threshold), variant)

    @classmethod
    def hashes_needed(cls, at_hand: int, probability: float, strategy: Strategy) -> int | None:
        return POSITIONS if at_hand < POSITIONS else None

    def miss(self, measure: HashedMeasure) -> float:
        return tree_miss(measure.collision_law(), self.depth, self.repetitions)

    def parameters(self) -> Parameters:
        return {"depth": self.depth, "repetitions": self.repetitions, **super().parameters()}

    def search_sketches(
        self, sketches: PackedSketches, right_start: int, measure: HashedMeasure, context: Context
    ) -> Search:
        sketch_filter = make_filter(sketches.bits, self.limits(measure))
        values, threshold = sketches.words.view(np.uint16), measure.collision_law()
        heavy_limit = int(min(sketches.hashes, 64 * HEAD_WORDS) * (1 - (1 - _EPSILON) * threshold) / 2)
        chance = np.uint64(_split_chance(threshold) * 2**32 + 1)

        def settle(nodes: Buckets, salt: np.uint64) -> Array:
            settled = np.empty(len(nodes.members), np.bool_)
            _settle(nodes, sketch_filter.bits, heavy_limit, salt, np.empty(HEAD_WORDS, np.uint64), settled)
            return settled

        def split(nodes: Buckets, settled: Array, salt: np.uint64, entries: Array) -> int:
            return _split(nodes, settled, values, chance, salt, entries)

        tree = Tree(self.depth, settle, split)
        return search_trees(tree, self.repetitions, self.seed, sketch_filter, right_start, context)


@kernel
def _settle(
    nodes: Buckets, bits: Array, heavy_limit: int, salt: np.uint64, typical: Array, settled: Array
) -> None:
    """Mark in `settled` every member of a small node, and those of a large one that are close to its `typical` bits.

    Each of those bits comes from a random member, so agreement with them estimates the mean similarity.
    """
    start = 0
    while start < len(nodes.members):
        end = signed(nodes.ends[start])
        is_small = end - start <= NODE_LIMIT
        for word in range(0 if is_small else HEAD_WORDS):
            typical[word] = 0
            for bit in range(64):
                draw = mix(~salt + np.uint64(start * 256 + word * 64 + bit)) % np.uint64(end - start)
                donor = nodes.members[start + signed(draw)]
                typical[word] |= bits[donor, word] & np.uint64(1) << np.uint64(bit)
        for member in range(start, end):
            distance = 0
            for word in range(0 if is_small else HEAD_WORDS):
                distance += popcount(bits[nodes.members[member], word] ^ typical[word])
            settled[member] = distance <= heavy_limit
        start = end


@kernel
def _split(
    nodes: Buckets, settled: Array, values: Array, chance: np.uint64, salt: np.uint64, entries: Array
) -> int:
    """Write the children's `entries` that fit, for the members that are not settled, and return how many there are.

    A large node picks each MinHash position with probability `chance / 2^32`, and has a child for each value there.
    """
    count = start = 0
    while start < len(nodes.members):
        end = signed(nodes.ends[start])
        for position in range(POSITIONS if end - start > NODE_LIMIT else 0):
            draw = mix(salt + np.uint64(start * POSITIONS + position))
            if draw >> np.uint64(32) >= chance:
                continue
            for member in range(start, end):
                prefetch(values, nodes.members[min(member + 16, end - 1)] * values.shape[1] + position)
                record = nodes.members[member]
                if count < len(entries):
                    child = mix(draw + np.uint64(values[record, position]))
                    entries[count] = child << np.uint64(32) | np.uint64(record)
                count += not settled[member]
        start = end
    return count
